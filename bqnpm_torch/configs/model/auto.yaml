# The multi-slice model where a solve shows it to be good enough, or else Lippmann-Schwinger.
defaults:
  - lippmann_schwinger
  - _self_

name: auto
