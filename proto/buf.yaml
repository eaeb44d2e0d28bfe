version: v2
lint:
  use:
    - STANDARD
breaking:
  use:
    - FILE
  # Internal. The upgrade suite tests it against the release before.
  ignore:
    - lockstep/control
