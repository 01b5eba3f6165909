name: Noise against bias
rig: multimodal
text: |
  An amplifier's bias current buys bandwidth and quiet, and costs power
  (Mollazadeh et al. 2008). Your chip came from a poor wafer, and is
  noisier than the published one. Find out by how much, and how far more
  current helps.

  The input is grounded, so all that you see is the chip's own noise. The
  rig is wired, and its converter is set to 12 bits over 0.5 mV, so that
  neither the link nor the converter adds to it.

  1. Open your rig, take it and watch the **Spectrum** tab while you raise
     **Bias current** from 0.1 to 8 µA. Note which part of the spectrum
     falls, and which does not.
  2. Open the protocol and run it. It records at each bias, and its table
     gives the mean noise density between 10 and 100 Hz.
  3. Add more values to the sweep and run it again, to see where the noise
     stops falling.
  4. Save the run's plot as PNG, and hand it in with your sessions.
settings:
  source: {kind: grounded}
  link: {mode: wired}
  potential: {bias_ua: 0.1, bits: 12, clock_mhz: 4, full_scale_mv: 0.5}
hidden:
  thermal_noise: {low: 2, high: 12}
  flicker_noise: {low: 1.3, high: 6}
protocol: |
  name: Noise against bias
  pace: fast
  steps:
    - set:
        source: {kind: grounded}
        link: {mode: wired}
        potential: {bits: 12, clock_mhz: 4, full_scale_mv: 0.5}
    - record:
        steps:
          - sweep:
              setting: potential.bias_ua
              values: [0.1, 8]
              steps:
                - wait_s: 2
                - measure:
                    duration_s: 40
                    values:
                      noise: {kind: noise_density, low_hz: 10, high_hz: 100}
# Each factor is the published chip's mean power density in the band, in nV²/Hz, after its low-pass filter.
questions:
  - id: low_bias
    text: What is the mean noise density between 10 and 100 Hz at a bias of 0.1 µA?
    unit: nV/√Hz
    answer: sqrt(6700 * thermal_noise**2 + 3600 * flicker_noise**2)
    tolerance_percent: 5
    points: 3
  - id: high_bias
    text: What is it at 8 µA?
    unit: nV/√Hz
    answer: sqrt(165 * thermal_noise**2 + 3940 * flicker_noise**2)
    tolerance_percent: 5
    points: 3
  - id: why
    text: >-
      Eighty times the current should divide thermal noise by about nine. Why did your noise fall by less, and
      which bias would you choose for EEG?
    points: 4
