name: Closed-loop seizure control
description: >-
  One seizure runs its course. At the next, a rule stimulates as soon as the detector fires, and most likely ends it.
  This is the use that Lee et al. 2016 built artifact rejection for; they did not report such an experiment.
rig: winer7
seed: 8
pace: fast
steps:
  - set:
      source: {kind: brain, site: hippocampus}
      potential: {artifact_rejection: true}
  - record:
      steps:
        - measure:
            name: open loop
            values: &outcome
              seizures: {kind: detections, channels: [ch0], of: {kind: seizures}}
              stimuli: {kind: firings, rule: end seizures}
            steps: &trial
              - wait_s: 7
              - action: {name: induce_seizure, duration_s: 10}
              - wait_s: 13
        - rules:
            - name: end seizures
              channels: [ch0]
              when: {kind: seizures}
              action: {name: stimulate, current_ua: 500, pulses: 13, frequency_hz: 130}
              refractory_s: 5
              max_per_minute: 4
        - measure: {name: closed loop, values: *outcome, steps: *trial}
