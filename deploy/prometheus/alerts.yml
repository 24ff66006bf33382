groups:
  - name: fecstream
    rules:
      # `increase` misses what precedes a series' first sample, as on a new replica. So three alerts
      # go by the time of the last event, and fire for 15 minutes from the scrape that first shows
      # a later one. That holds across restarts, and whatever the server's clock says.
      - record: source:fecstream_data_lost:new15m
        expr: >-
          max by (job, instance, client, pipeline) (
            max_over_time(fecstream_source_last_loss_timestamp_seconds[15m]) > 0
            unless max_over_time(fecstream_source_last_loss_timestamp_seconds[15m])
              <= max_over_time(fecstream_source_last_loss_timestamp_seconds[2h] offset 15m)
            or increase(fecstream_source_losses_total[15m]) > 0)

      - record: instance:fecstream_data_lost:increase15m
        # Raw mode has no groups, so failed calls count too. An inner code's uncorrectable blocks
        # do not, since the outer code may have made up for them.
        expr: >-
          sum by (job, instance) (increase(fecstream_groups_total{outcome="lost"}[15m])) > 0
          or sum by (job, instance) (increase(grpc_server_handled_total{
            grpc_service="fecstream.v1.FecService", grpc_code="DataLoss"}[15m])) > 0

      - alert: FecstreamDataLost
        # One alert for each client and pipeline; one for the instance if it is too old to say which.
        expr: >-
          source:fecstream_data_lost:new15m
          or on (job, instance) instance:fecstream_data_lost:increase15m
        labels: {severity: critical}
        annotations:
          summary: >-
            Client {{ or $labels.client "other" }} sent data that was damaged beyond repair, or cut
            short, in pipeline {{ or $labels.pipeline "other" }}.
          action: >-
            The server's log has the client's address and request id, under the event "loss". Keep
            the damaged input, and restore from another copy; `fecstream decode --salvage` saves
            the rest and names the lost ranges.

      - alert: FecstreamInputUnrecognised
        expr: >-
          max_over_time(fecstream_client_last_unrecognised_timestamp_seconds[15m]) > 0
          unless max_over_time(fecstream_client_last_unrecognised_timestamp_seconds[15m])
            <= max_over_time(fecstream_client_last_unrecognised_timestamp_seconds[2h] offset 15m)
        labels: {severity: warning}
        annotations:
          summary: >-
            Client {{ $labels.client }} sent something to decode that is no container, or one that
            is wiped or damaged beyond recognition.
          action: >-
            The server's log has the request id, in a warning with the event "call". If that object
            was a container, it is lost, so restore it from another copy.

      - alert: FecstreamNearMiss
        expr: >-
          max_over_time(fecstream_source_last_near_miss_timestamp_seconds[15m]) > 0
          unless max_over_time(fecstream_source_last_near_miss_timestamp_seconds[15m])
            <= max_over_time(fecstream_source_last_near_miss_timestamp_seconds[2h] offset 15m)
        labels: {severity: warning}
        annotations:
          summary: >-
            Data from client {{ $labels.client }} was repaired with a margin under 25%, in pipeline
            {{ $labels.pipeline }}.
          action: >-
            The server's live page lists it, with its request id. Repair that object now, since a
            little more damage would lose it.

      - alert: FecstreamStoredDataLost
        # It goes on firing through runs that could not check everything.
        expr: >-
          fecstream_scrub_files{outcome="lost"} > 0
          or fecstream_scrub_files{outcome="lost"}
            and ignoring (outcome) fecstream_scrub_loss_found_timestamp_seconds
        labels: {severity: critical}
        annotations:
          summary: A scrub found files that are damaged beyond repair.
          action: >-
            The scrub's output names them. Run `fecstream repair FILE --from COPY` with another
            copy, even a damaged one, and with `--store STORE` if the tree has one. Check the disk's
            health. Only a run that can check the whole tree clears this alert.

      - alert: FecstreamStoredFilesMissing
        expr: fecstream_scrub_files{outcome="missing"} > 0
        labels: {severity: warning}
        annotations:
          summary: The last scrub found files gone that the store can still bring back.
          action: >-
            The scrub's output names them. `fecstream repair PATH --store STORE` restores them,
            and `fecstream protect DIR --store STORE --update` accepts the deletion.

      - alert: FecstreamChangesHeld
        expr: fecstream_maintain_held > 0
        labels: {severity: critical}
        annotations:
          summary: The nightly run held changes that may be a mishap, and kept the old parity.
          action: >-
            Its output says why, and gives the commands that accept the changes or restore the
            files. Until you do either, the changed files take up the parity of the others.

      - alert: FecstreamScrubFailed
        expr: fecstream_scrub_files{outcome="error"} > 0
        labels: {severity: warning}
        annotations:
          summary: The last scrub or nightly run could not do all of its work.
          action: >-
            Its output names the cause, such as a store whose disk is full or not mounted, or files
            that cannot be read. Put that right, and run it again.

      - alert: FecstreamScrubFoundNothing
        # A nightly run may be told to check nothing, and fails if its disk is not mounted.
        expr: >-
          fecstream_scrub_bytes{command!="maintain"} == 0
          unless ignoring (outcome) fecstream_scrub_files{outcome=~"lost|error|missing"} > 0
        labels: {severity: warning}
        annotations:
          summary: The last scrub of {{ $labels.path }} found no protected data to check.
          action: >-
            See whether the disk is mounted, and whether the scrub needs --store.

      - alert: FecstreamLinkLosingMessages
        # A link that is as stated loses up to 1e-5 of its messages, and a few at once.
        expr: >-
          sum by (job, instance) (increase(fecstream_messages_total{outcome="lost"}[15m]))
          > 1e-4 * sum by (job, instance) (increase(fecstream_messages_total[15m]))
        labels: {severity: critical}
        annotations:
          summary: A link drops more packets than its parity can make up for.
          action: >-
            The dashboard shows the share dropped before repair. Give the sender a --loss above
            that, or a longer --burst or --delay. If fecstream_socket_overflows_total rises, the
            drops are the receiver's own, so lower the sender's --rate or raise net.core.rmem_max.

      - alert: FecstreamMarginShrinking
        # Over 1% of groups needed more than three quarters of their outermost code's power.
        expr: >-
          1 - sum by (job, instance, client, pipeline) (rate(fecstream_source_load_ratio_bucket{le="0.75"}[15m]))
            / sum by (job, instance, client, pipeline) (rate(fecstream_source_load_ratio_count[15m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            Damage from client {{ $labels.client }} is close to what pipeline
            {{ $labels.pipeline }} can repair.
          action: >-
            Find the failing link or disk now, while the data can still be recovered. Encode what
            it carries again with a stronger pipeline.

      - alert: FecstreamStoredMarginShrinking
        expr: fecstream_scrub_worst_margin_ratio < 0.5
        labels: {severity: warning}
        annotations:
          summary: A stored file has used over half of its correcting power.
          action: >-
            Run `fecstream scrub DIR --repair`, which restores the whole margin. If this comes
            back, replace the disk. With a store, add `--store STORE`; there edited and deleted
            files take up parity too, until `protect --update`.

      - alert: FecstreamCorrectionsRising
        # The share of blocks that need correcting is three times that of the day before.
        expr: >-
          sum by (job, instance) (rate(fecstream_blocks_total{outcome="corrected"}[30m]))
            / sum by (job, instance) (rate(fecstream_blocks_total[30m]))
          > 1e-5 + 3 *
          sum by (job, instance) (rate(fecstream_blocks_total{outcome="corrected"}[1d] offset 1h))
            / sum by (job, instance) (rate(fecstream_blocks_total[1d] offset 1h))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Many more blocks need correcting than usual.
          action: >-
            Something upstream is getting worse. Look at what changed in disks, cables and links,
            and watch the margin.

      - alert: FecstreamStoredCorrectionsRising
        expr: >-
          fecstream_scrub_corrected_symbols
          > 100 + 2 * max_over_time(fecstream_scrub_corrected_symbols[30d] offset 1d)
        labels: {severity: warning}
        annotations:
          summary: The last scrub found twice the damage of any in the month before.
          action: >-
            Check the disk's SMART data and the kernel's log, run `fecstream scrub DIR --repair`
            with any `--store STORE`, and scrub more often until the cause is known.

      - alert: FecstreamErrors
        # Statuses that are the server's doing. A client's mistakes and lost data are not.
        expr: >-
          sum by (job, instance) (rate(grpc_server_handled_total{grpc_service="fecstream.v1.FecService",
            grpc_code=~"Internal|Unknown|Unavailable|ResourceExhausted|DeadlineExceeded"}[5m]))
          / sum by (job, instance) (rate(grpc_server_handled_total{
            grpc_service="fecstream.v1.FecService"}[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of calls fail.
          action: >-
            See which reason rises in fecstream_refusals_total. For busy, add replicas; for limit
            or idle, the log names the setting; for internal, the log has the trace to report.

      - alert: FecstreamCallsRefused
        expr: >-
          sum by (job, instance) (rate(fecstream_refusals_total{reason!~"reply_size|moved"}[5m]))
          / sum by (job, instance) (rate(grpc_server_handled_total{
            grpc_service="fecstream.v1.FecService"}[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Most calls are refused, so their data is neither protected nor checked.
          action: >-
            See which reason rises in fecstream_refusals_total. For token, a client's token may
            have been replaced or withdrawn. The log has each caller's address.

      - alert: FecstreamCertificateExpiring
        expr: (fecstream_certificate_expiry_timestamp_seconds > 0) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The server's certificate expires within 14 days, or has expired.
          action: >-
            Replace the files of the certificate and its key. The server reads them again without
            a restart.

      - alert: FecstreamReloadFailed
        expr: >-
          fecstream_last_reload_timestamp_seconds{outcome="failed"}
          > ignoring (outcome) fecstream_last_reload_timestamp_seconds{outcome="ok"}
        # A certificate and its key are seldom replaced at the same instant.
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The server could not use its changed files, and goes on with the old ones.
          action: >-
            Its log names the file and the fault. Put that right before the next restart, which
            would fail.

      - alert: FecstreamWorkersDying
        # `increase` would extrapolate two to more than two, and miss those before the first scrape.
        expr: >-
          fecstream_worker_restarts_total - min_over_time(fecstream_worker_restarts_total[30m]) > 2
          or fecstream_worker_restarts_total > 2 and time() - process_start_time_seconds < 1800
        labels: {severity: warning}
        annotations:
          summary: Workers keep dying and being replaced.
          action: >-
            The log's worker_died events say how. Signal 9 is usually the kernel short of memory:
            lower max_memory, which each worker has in full.

      - alert: FecstreamServerDown
        # In any other job, a target is a server if it has been one in the last week. One that
        # vanishes may have been replaced, so that counts only when its job has no server left.
        expr: >-
          up{job="fecstream"} == 0
          or up == 0 and on (job, instance) last_over_time(fecstream_workers[7d])
          or fecstream_workers == 0
          or on (job) (count by (job) (last_over_time(fecstream_workers[7d]))
            unless on (job) fecstream_workers)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A server cannot be scraped or has no worker ready, or all of a job's are gone.
          action: >-
            Read its log: a wrong setting or a port in use ends it at once with the reason. Clients
            that have other replicas carry on there.

      - record: tree:fecstream_scrub_last_run_timestamp_seconds:max30d
        # It outlasts the results by 30 days. Those of an old release have no location.
        expr: >-
          max by (job, instance, path, location) (
            max_over_time(fecstream_scrub_last_run_timestamp_seconds{location!=""}[30d]))
          or on (job, instance, path) max by (job, instance, path) (
            max_over_time(fecstream_scrub_last_run_timestamp_seconds{location=""}[30d]))

      - alert: FecstreamScrubResultsGone
        expr: >-
          time() - tree:fecstream_scrub_last_run_timestamp_seconds:max30d <= 8 * 86400
          unless on (job, instance, path, location) fecstream_scrub_last_run_timestamp_seconds
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The results for {{ $labels.path }} are gone, and with them any alert on them.
          action: >-
            Check that the node exporter runs and can read the file that --metrics names.

      - alert: FecstreamScrubOverdue
        expr: time() - tree:fecstream_scrub_last_run_timestamp_seconds:max30d > 8 * 86400
        labels: {severity: warning}
        annotations:
          summary: A folder has not been scrubbed for 8 days, so rot there goes unseen.
          action: >-
            Check the timer or cron job that runs `fecstream scrub`, and that the node exporter
            still reads its results. Then run it by hand.

      - alert: FecstreamChecksFallingBehind
        expr: fecstream_maintain_oldest_check_age_seconds > 35 * 86400
        labels: {severity: warning}
        annotations:
          summary: Part of a tree has gone unchecked for 35 days, so rot there goes unseen.
          action: >-
            Give `fecstream maintain` a larger --check, or run it once without that flag.
