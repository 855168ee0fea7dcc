- id: qspec-fmt
  name: qspec fmt
  description: Lay out specs in the standard way.
  entry: qspec fmt
  language: python
  files: \.q$

- id: qspec-check
  name: qspec check
  description: Find what is wrong with each model, without solving it.
  entry: qspec check
  language: python
  files: \.q$

- id: qspec-test
  name: qspec test
  description: Check the `expect` lines of each spec.
  entry: qspec test
  language: python
  files: \.q$
  require_serial: true
