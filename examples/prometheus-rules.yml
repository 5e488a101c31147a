# Alerts on the pipeline's own health, from the metrics of `hushmeter serve`, scraped as the job
# "hushmeter". Alerts about feeders come from the monitor itself: see --alertmanager-url.
groups:
  - name: hushmeter
    rules:
      - alert: HushmeterDown
        expr: up{job="hushmeter"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The API, or the Redis behind it, does not answer.
      - alert: HushmeterStale
        expr: hushmeter_stale == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A worker, the monitor or the feed has stopped.
      - alert: HushmeterFallingBehind
        expr: hushmeter_lag_records > 1000 and deriv(hushmeter_lag_records[30m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The backlog of the {{ $labels.consumer }} keeps growing.
      - alert: HushmeterRejectingReadings
        expr: >
          sum without (reason) (rate(hushmeter_rejected_total[1h]))
          > 0.01 * rate(hushmeter_readings_total[1h])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of readings are rejected; the rejected topic says why.
      - alert: HushmeterAlertsUndelivered
        expr: hushmeter_alerts_undelivered > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The webhook or Alertmanager is not taking alerts.
      - alert: HushmeterAlertsRefused
        expr: increase(hushmeter_alerts_refused_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: The webhook or Alertmanager has refused an alert, which nobody will get.
