"""Verifying and repairing a set of shards, which may be spread over several disks."""

import contextlib
from dataclasses import replace

from fecstream.storage.kinds.gathering import Gathering
from fecstream.storage.kinds.homes import Homes
from fecstream.storage.kinds.marks import put_mark
from fecstream.storage.kinds.renewing import Renewal
from fecstream.storage.kinds.set_target import SetTarget
from fecstream.storage.kinds.sidecars import Protected, heal_file
from fecstream.storage.places import Place
from fecstream.storage.places.sources import Source
from fecstream.storage.rules import Intent
from fecstream.storage.steps.acting import Pen, on_scratch, settle
from fecstream.storage.steps.facts import Deed, Judgement, SetFacts
from fecstream.storage.verdicts.result import Result, verdict_on
from fecstream_codecs.base.errors import FecError


def heal_set(target: SetTarget, intent: Intent, threads: int) -> list[Result]:
    """Shards are mended by their sidecars, if they have any, and then judged as a set."""

    def by_sidecar(place: Place, intent: Intent) -> Result:
        try:
            return heal_file(
                Protected(place, target.sidecars[place], target.named), intent, None, threads
            )
        except (FecError, OSError) as error:
            return verdict_on(place.name, error, "sidecar")

    # -f would bring back the shards of a set that `split -f` has since replaced.
    own = replace(intent, force=False, output=None, write=intent.write and not intent.output)
    singles = {place: by_sidecar(place, own) for place in target.sidecars}
    results = _heal_each_set(target, intent, threads)
    mendable = [place for place, result in singles.items() if result.outcome == "repairable"]
    if mendable and any(result.outcome == "lost" for result in results):
        with contextlib.ExitStack() as stack:
            copies = [stack.enter_context(on_scratch(own)) for _ in mendable]
            for place, copy in zip(mendable, copies, strict=True):
                by_sidecar(place, copy)
            donors = *target.donors, *(copy.output for copy in copies if copy.output)
            results = _heal_each_set(replace(target, donors=donors), intent, threads)
    is_safe = all(result.outcome in ("clean", "repaired", "repairable") for result in results)
    # The set's verdict speaks for all that it makes up for.
    told = ("clean", "lost") if is_safe else ("clean",)
    return results + [result for result in singles.values() if result.outcome not in told]


def _heal_each_set(target: SetTarget, intent: Intent, threads: int) -> list[Result]:
    """Files that begin alike look like one set until they are read, so go on with the rest."""
    results: list[Result] = []
    while target.places:
        with contextlib.ExitStack() as stack:
            results.append(settle(shards := _StoredSet(target, intent, threads, stack), intent))
        rest = tuple(place for place in target.places if place.name in shards.facts.foreign)
        target = replace(target, places=rest, donors=(), most_together=len(rest), folders=())
        target = replace(target, digest=None, date=None, is_outdated=False)  # Of the first set.
    return results


class _StoredSet:
    """Shards that are plainly missing are written as the others are read, so one pass does both."""

    def __init__(
        self, target: SetTarget, intent: Intent, threads: int, stack: contextlib.ExitStack
    ) -> None:
        self._target, self._threads, self._stack = target, threads, stack
        self._gathering = gathering = stack.enter_context(Gathering(target.places, threads, False))
        self._early = stack.enter_context(contextlib.closing(Renewal(gathering, Pen(intent))))
        if intent.writes and not intent.output and 0 < len(gathering.missing) <= gathering.set.m:
            with contextlib.suppress(OSError):  # If it comes to a repair, that will name the cause.
                for number, home in Homes(target, gathering, intent).places.items():
                    self._early.begin(home, number)
        self._early.write(gathering.stripes())
        self.facts = replace(self._examined(), has_donors=bool(target.donors))

    def _examined(self) -> SetFacts:
        target, facts = self._target, self._gathering.facts()
        facts = replace(facts, folders=len(target.folders), together=target.most_together)
        facts = replace(facts, date=target.date, is_outdated=target.is_outdated)
        if facts.is_lost and (places := self._gathering.set.places) > 1:
            with contextlib.suppress(OSError):
                seen = max(len(target.folders), Homes(target, self._gathering, Intent()).folders)
                facts = replace(facts, has_all_places=max(seen, target.places_seen) >= places)
        surplus = sum(stray.size for stray in facts.strays)
        return replace(facts, named=target.named, is_all_listed=not target.unread, surplus=surplus)

    @property
    def sources(self) -> dict[Place, Source]:
        return self._gathering.sources

    def look_closer(self) -> None:
        """Read it together with the donors."""
        helped = Gathering(list(self.sources), self._threads, False, self._target.donors)
        self.facts = replace(self.facts, has_donors=False)
        is_whole = self._stack.enter_context(helped).read_through()
        # Where ours are silent, donors of another version can lead it astray.
        if is_whole and helped.sources and self._target.digest in (None, helped.digest):
            self._gathering = helped
            self._early.close()
            self._early.begun.clear()
            self.facts = replace(self._examined(), foreign=self.facts.foreign, is_helped=True)

    def carry_out(self, decision: Judgement, pen: Pen) -> Deed:
        gathering, spared = self._gathering, {stray.name for stray in decision.spared}
        homes, early = Homes(self._target, gathering, pen.intent), self._early
        numbers = gathering.numbers.items()
        wanted = {p: n for p, n in numbers if p.name in set(self.facts.damaged) - spared}
        wanted |= {home: number for number, home in homes.places.items()}
        with contextlib.closing(Renewal(gathering, pen)) as late:
            for place, number in wanted.items():
                if early.begun.get(place) != number:
                    late.begin(place, number)
            if len(late.begun) > len(late.failures):
                late.write(gathering.stripes_again())
            renewals = {place: late if place in late.begun else early for place in wanted}
            for place, renewal in renewals.items():
                renewal.commit(place)
        failures = {p: error for p, r in renewals.items() if (error := r.failures.get(p))}
        created = [home for home in homes.places.values() if home not in failures]
        for home in created if homes.is_dealt and pen.intent.writes else ():
            put_mark(home.sibling(""))
        return Deed(
            is_written=len(failures) < len(wanted),
            created=tuple(home.name for home in created),
            homeless=len(self.facts.missing) - len(homes.places),
            unmarked=tuple(homes.unmarked),
            in_the_way=tuple(homes.in_the_way),
            failures=tuple(failures.values()),
        )
