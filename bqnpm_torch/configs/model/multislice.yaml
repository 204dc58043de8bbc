name: multislice
