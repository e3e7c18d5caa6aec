# N counts the windows.
_target_: torchmra.actions.Windows
rate: null
