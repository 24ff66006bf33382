"""Reading containers: from damaged bytes to verified data.

Theory of operation

A hole may hold anything, even frames and records that are perfect: our own from elsewhere, a
stranger's, or those of a sibling, which is a stream with the same first group and so the same
marker. So positions only suggest where things lie, and one gate says what is good.

    chunk -> shortcut ----------------------------------------------------> gate -> ledger -> data
          \\-> search/ -> placement -> stages -> digest -> witnesses -----/

1. `shortcut` reads on while each group lies just after the one before, and is at most `worn`.
2. Otherwise `search/` finds the containers, and sorts their frames into groups. It decodes no data.
3. `placement` chooses among the copies of each frame, and says how far each can be believed.
4. `group` decodes, with a few guesses at the erasures, until the digest matches.
5. `witnesses` codes the result again, and asks of every frame whether it is another version's. If
   so, `group` tries to decode that version too, and `siblings` looks for the hole that it fills.
6. `gate` follows the chain of digests, and chooses between versions or refuses both.
7. `ledger` puts what passes at its offset, and accounts for the rest. `joins` checks that one
   container really follows another.

`reader` drives these. `stored/` seeks, inspects and restores, through the same gate.

Each part of the state is written only by the class that holds it:

    ContainerDecoder    the threads
      Window            the input that is kept
      Shortcut          the groups under way, while it lasts
      Locator           which container is being followed
        RecordFinder    where the search for a descriptor stands
        Members         which containers are real, and which only fill holes
        Tracker         one container's frames, through
          FrameScanner  where the search for a marker stands
          Flywheel      the frames that are out of place
          Assembler     the groups that may get more frames
      Ledger            offsets and losses, for one container
        Gate            the chain of digests
        JoinCheck       how the container lies to the one before

Steps 3 to 5 have no state, and run on any thread. Groups and reports are handed on as results.
"""
