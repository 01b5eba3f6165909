name: The link's range
rig: multimodal
text: |
  The implant has no battery. It draws its power from a reader's coil, and
  sends its samples back over the same link (Mollazadeh et al. 2009). The
  published link works to 35 mm. Your reader is weaker.

  1. Open your rig, take it and open the **Implant** tab. Drag the
     implant's coil away from the reader, and watch the supply and the
     trace.
  2. The range is the largest separation at which a running implant stays
     powered. Close in on it with **Coil separation**, or narrow the
     protocol's sweep until its steps are 0.2 mm.
  3. Always move outwards. After a brown-out the implant needs a higher
     supply to start again, so coming inwards gives a shorter distance.
  4. Set **Coil diameter** to 30 mm, and find the range again.
settings:
  source: {kind: sine}
  link: {mode: wireless, separation_mm: 10}
hidden:
  reader_current: {low: 0.36, high: 0.85}
protocol: |
  name: The link's range
  pace: fast
  steps:
    - set: {source: {kind: sine}, link: {mode: wireless, separation_mm: 10, coil_diameter_mm: 20}}
    - record:
        steps:
          - sweep:
              setting: link.separation_mm
              start: 10
              stop: 50
              step: 2
              steps:
                - wait_s: 0.2
                - measure:
                    duration_s: 0.3
                    values:
                      supply: {kind: mean, stream: link, channels: [supply]}
                      missing: {kind: missing}
                - wait_s: 0.1
questions:
  - id: range
    text: What is the range with the 20 mm coil?
    unit: mm
    answer: link_range_mm()
    tolerance: 0.3
    points: 3
  - id: wide_range
    text: What is it with a coil of 30 mm?
    unit: mm
    answer: link_range_mm(coil_diameter_mm=30)
    tolerance: 0.3
    points: 3
  - id: close_up
    text: >-
      Close to the reader the coil receives far more than the chip draws. Where does the rest go, and why does
      that matter in tissue?
    points: 4
