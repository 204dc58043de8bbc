# @package _global_
# Your own fields, named by data.path.
defaults:
  - override /data: measured
