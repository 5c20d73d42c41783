# Example alerts, for a scrape job named qkdpost. Fit the thresholds and times to your link.
groups:
  - name: qkdpost
    rules:
      - alert: QkdDaemonDown
        expr: up{job="qkdpost"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its site may get no keys."

      - alert: QkdLinkHalted
        expr: qkdpost_state{state=~"starved|refused"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is {{ $labels.state }}, and waits for an operator. Its status says why."

      - alert: QkdPeerAway
        expr: qkdpost_state{state="connecting"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no connection to its peer."

      - alert: QkdBlocksAborting
        expr: qkdpost_aborts_in_a_row >= 3
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} blocks in a row gave no key at {{ $labels.instance }}: a fault, or an eavesdropper."

      - alert: QkdFailedTags
        expr: increase(qkdpost_failed_tags_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} got messages that were not authentic."

      - alert: QkdErrorRateHigh
        expr: qkdpost_last_block_error_rate{basis="both"} > 0.07
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The error rate at {{ $labels.instance }} is {{ $value | humanizePercentage }}."

      - alert: QkdNoNewBlock
        expr: |
          time() - qkdpost_last_block_timestamp_seconds > 3600
            and on (job, instance) qkdpost_state{state=~"running|waiting_for_input"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "No block has ended at {{ $labels.instance }} for an hour, although its pool has room."

      - alert: QkdInputTrouble
        expr: qkdpost_input_trouble == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Input is missing or refused at {{ $labels.instance }}. Its status says why."

      - alert: QkdKeyRunningOut
        expr: qkdpost_takeable_bits < 0.05 * qkdpost_capacity_bits / 2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The share of {{ $labels.instance }} is under 5% full."

      - alert: QkdAuthenticationKeyLow
        expr: qkdpost_authentication_bits < 0.25 * qkdpost_authentication_peak_bits
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} nears its authentication floor. Have a top-up ready."

      - alert: QkdWeakerKey
        expr: qkdpost_weaker_bits > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} delivers key from weaker security settings. `qkdpost discard` erases it."

      - alert: QkdPoolDamaged
        expr: increase(qkdpost_pool_out_bits_total{purpose="damaged"}[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Key was damaged on the disk of {{ $labels.instance }} or of its peer, and was skipped."

      - alert: QkdCertificateExpiring
        expr: (qkdpost_certificate_expiry_timestamp_seconds - time()) / 86400 < 30
        labels: {severity: warning}
        annotations:
          summary: >-
            The {{ $labels.role }} certificate {{ $labels.name }} at {{ $labels.instance }} has
            {{ $value | printf "%.0f" }} days left. Its status says how to renew it.

      - alert: QkdCertificateExpired
        expr: qkdpost_certificate_expiry_timestamp_seconds{role!="client"} <= time()
        labels: {severity: critical}
        annotations:
          summary: >-
            The {{ $labels.role }} certificate {{ $labels.name }} at {{ $labels.instance }} has expired, so new
            connections fail. Its status says how to renew it.

      - alert: QkdWarnings
        expr: qkdpost_warnings > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The status of {{ $labels.instance }} has warnings."

      - alert: QkdKeyIsSimulated
        expr: qkdpost_simulated == 1
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} hands out simulated key, which is not secret."
