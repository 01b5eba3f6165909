name: Alpha with eyes closed
rig: multimodal
text: |
  Over the back of the head, a rhythm near 10 Hz rises when the eyes close
  and fades when they open. Recording it through the implant shows that
  the whole chain works on a person (Mollazadeh et al. 2009). Its
  frequency and size differ between people. Measure your subject's.

  1. Open your rig, take it and open the **Spectrogram** tab. Press
     **Close eyes** and **Open eyes** in turn, and find the band that
     comes and goes.
  2. Open the protocol and run it. It gives the power between 6 and 15 Hz,
     and the peak's frequency, with the eyes open and closed.
  3. The band also holds background activity, which is the same in both
     states. Powers add, so alpha's rms is close to the square root of the
     difference between the two.
  4. Alpha comes in bursts. Shorten the measurement to 5 s and run it a
     few times, to see how far a short record can mislead.
settings:
  source: {kind: brain, site: scalp}
hidden:
  alpha_hz: {low: 7.5, high: 13}
  alpha_uv: {low: 14, high: 120}
protocol: |
  name: Alpha with eyes closed
  pace: fast
  steps:
    - set: {source: {kind: brain, site: scalp}}
    - record:
        steps:
          - measure:
              name: eyes open
              duration_s: 60
              values: &alpha
                power: {kind: band_power, low_hz: 6, high_hz: 15}
                peak: {kind: peak_frequency, low_hz: 6, high_hz: 15, window_s: 4}
          - action: close_eyes
          - wait_s: 2
          - measure: {name: eyes closed, duration_s: 300, values: *alpha}
questions:
  - id: frequency
    text: At what frequency does your subject's alpha peak?
    unit: Hz
    answer: alpha_hz
    tolerance: 0.4
    points: 3
  - id: size
    text: What is the rms of alpha alone, with the eyes closed?
    unit: µV
    answer: alpha_uv
    tolerance_percent: 12
    points: 3
  - id: artifact
    text: How can you tell from your recording that this rhythm comes from the brain, and not from the implant or the room?
    points: 4
