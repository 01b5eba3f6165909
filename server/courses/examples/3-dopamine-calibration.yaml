name: A dopamine calibration
rig: multimodal
text: |
  A carbon fibre turns dopamine into current, but no two fibres give the
  same current for the same concentration. So each is calibrated in a
  beaker before it is trusted (Mollazadeh et al. 2009). Calibrate yours,
  and then use it on a sample of unknown strength.

  1. Open your rig, take it and start recording. Wait 10 s for a baseline.
  2. Press **Add a bolus** five times, about 15 s apart. Each adds 1 µM.
     Stop recording.
  3. Open the session. Under **Analysis**, the calibration gives the line
     through the plateaus. Save its plot as PNG.
  4. Back on the rig, press **Flush the beaker** and wait 15 s. In the
     **Concentration** tab, enter your sensitivity and press
     **Zero here**.
  5. Press **Add the unknown sample** once, and read the concentration
     when it has settled.

  The protocol does the same steps unattended, and leaves the arithmetic
  to you.
settings:
  source: {kind: grounded}
  chemistry: {kind: beaker, analyte: dopamine}
hidden:
  sensitivity_pa_per_um: {low: 25, high: 220}
  sample_um: {low: 1.3, high: 8}
protocol: |
  name: A dopamine calibration
  pace: fast
  steps:
    - set: {source: {kind: grounded}, chemistry: {kind: beaker, analyte: dopamine}}
    - record:
        name: standards
        steps:
          - measure:
              name: standards
              values: {fibre: {kind: calibration}}
              steps:
                - wait_s: 10
                - repeat:
                    times: 5
                    steps:
                      - action: {name: add_bolus, concentration_um: 1}
                      - wait_s: 12
    - action: flush_beaker
    - wait_s: 15
    - record:
        name: unknown sample
        steps:
          - measure: {name: blank, duration_s: 5, values: &current {current: {kind: mean, stream: chemical}}}
          - action: add_sample
          - wait_s: 10
          - measure: {name: sample, duration_s: 5, values: *current}
questions:
  - id: sensitivity
    text: What is your fibre's sensitivity at a holding potential of 700 mV?
    unit: pA/µM
    answer: sensitivity_pa_per_um
    tolerance_percent: 4
    points: 3
  - id: sample
    text: By how much does one dose of the unknown sample raise the concentration?
    unit: µM
    answer: sample_um
    tolerance_percent: 5
    points: 3
  - id: blank
    text: The current is not zero in plain saline. What causes it, and what would ignoring it do to your result?
    points: 4
