name: born
