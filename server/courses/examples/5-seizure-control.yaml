name: Closed-loop seizure control
rig: winer7
text: |
  An implant that detects a seizure and stimulates at once can end it.
  WINeR-7 rejects its own stimulus artifact so that it can do this while
  it records (Lee et al. 2016). Charge harms tissue, so the aim is the
  least current that works. The rat's response here is a teaching model,
  and no paper's result.

  1. Find the focus. Open your rig, take it and press
     **Induce a seizure**. The discharge is largest on the channel at the
     focus. The protocol's first row measures all eight.
  2. Close the loop. In the protocol, set `electrode` in the rule to your
     focus. The rule gives 13 pulses of 100 µs when the detector fires.
  3. Run it. The second row has the seizure's size some seconds after the
     stimulus. If the seizure was ended, that is a small part of its size
     in the first row.
  4. Change `current_ua` and run it again. Halve the interval between a
     current that fails and one that works, until they are within 10% of
     each other. One train in twenty fails however strong it is, so repeat
     a failure that surprises you.
settings:
  source: {kind: brain, site: cortex}
  potential: {artifact_rejection: true}
hidden:
  focus: {low: 1, high: 7}
  threshold_ua: {low: 90, high: 1100}
protocol: |
  name: Closed-loop seizure control
  pace: fast
  steps:
    - set: {source: {kind: brain, site: cortex}, potential: {artifact_rejection: true}}
    - record:
        steps:
          - wait_s: 7
          - action: {name: induce_seizure, duration_s: 8}
          - wait_s: 4
          - measure:
              name: untreated
              duration_s: 3
              values: &sizes
                ch0: {kind: rms, channels: [ch0]}
                ch1: {kind: rms, channels: [ch1]}
                ch2: {kind: rms, channels: [ch2]}
                ch3: {kind: rms, channels: [ch3]}
                ch4: {kind: rms, channels: [ch4]}
                ch5: {kind: rms, channels: [ch5]}
                ch6: {kind: rms, channels: [ch6]}
                ch7: {kind: rms, channels: [ch7]}
          - wait_s: 7
          - rules:
              - name: end seizures
                when: {kind: seizures}
                action: {name: stimulate, electrode: 0, current_ua: 300, phase_us: 100, pulses: 13}
                refractory_s: 10
          - wait_s: 7
          - action: {name: induce_seizure, duration_s: 8}
          - wait_s: 4
          - measure: {name: treated, duration_s: 3, values: *sizes}
hand_ins: 2
questions:
  - id: focus
    text: Which electrode lies at the focus? Give its number, from 0 to 7.
    answer: focus
    tolerance: 0
    points: 2
  - id: threshold
    text: What is the least current at that electrode with which the rule ends a seizure?
    unit: µA
    answer: threshold_ua
    tolerance_percent: 12
    points: 4
  - id: dose
    text: >-
      Which current would you leave the implant with, and what charge does each phase then pass? Say what
      speaks against a lower one, and against a higher one.
    points: 4
