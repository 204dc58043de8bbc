# @package _global_
# A file of the Institut Fresnel, named by data.path.
defaults:
  - override /data: fresnel
