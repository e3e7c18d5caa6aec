_target_: torchmra.actions.Dihedral
learn_distribution: false
