# Merges the three experts, tunes the merge on half of their examples, and scores it on the rest.
weightsmith: 1
steps:
  - merge:
      method: fisher_median
      base: base
      experts:
        - { model: faded, fisher: faded/fisher.safetensors, data: faded }
        - { model: flipped, fisher: flipped/fisher.safetensors, data: flipped }
        - { model: noisy, fisher: noisy/fisher.safetensors, data: noisy }
