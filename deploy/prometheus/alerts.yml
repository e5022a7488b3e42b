# Alerting rules for Prometheus. They expect the service to be scraped as the job `rto`.
groups:
  - name: rto
    rules:
      - alert: RtoServiceDown
        expr: up{job="rto"} == 0
        for: 2m
        annotations:
          summary: "The service on {{ $labels.instance }} does not answer."
      - alert: RtoLoopDead
        expr: rto_up == 0
        for: 1m
        annotations:
          summary: "The loop {{ $labels.loop }} cannot run. The service's log says why."
      - alert: RtoLoopTripped
        expr: rto_state{state="tripped"} == 1
        annotations:
          summary: "The loop {{ $labels.loop }} has tripped on a hard limit, and waits for a person."
      - alert: RtoLoopNotMoving
        expr: sum without (state) (rto_state{state=~"holding|waiting"}) == 1
        for: 15m
        annotations:
          summary: "The loop {{ $labels.loop }} cannot move its plant. Its status says why."
