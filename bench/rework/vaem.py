"""A small VAE on binarised images, and an estimate of its log-likelihood that shares no code with Weightsmith.

  train IMAGES OUTPUT SEED     trains it briefly and exports it
  score IMAGES COUNT MODEL...  estimates each model's log-likelihood on evenly spread images
"""
import gzip
import json
import math
import sys
import warnings

import numpy as np
import onnx
import torch
from onnx import numpy_helper
from torch import nn
from torch.distributions import Bernoulli, Normal

HIDDEN, LATENT, STEPS, BATCH, DRAWS = 64, 8, 3000, 100, 200


class Vae(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(784, HIDDEN), nn.ReLU())
        self.mu, self.logvar = nn.Linear(HIDDEN, LATENT), nn.Linear(HIDDEN, LATENT)
        self.decoder = nn.Sequential(nn.Linear(LATENT, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 784))

    def encode(self, x):
        hidden = self.encoder(x)
        return self.mu(hidden), torch.exp(0.5 * self.logvar(hidden))

    def forward(self, x):
        mu, deviation = self.encode(x)
        return torch.sigmoid(self.decoder(mu + deviation * torch.randn_like(deviation)))

    def log_weights(self, x, draws):
        posterior = Normal(*self.encode(x))
        z = posterior.rsample((draws,))
        likelihood = Bernoulli(logits=self.decoder(z)).log_prob(x).sum(-1)
        return likelihood + (Normal(0.0, 1.0).log_prob(z) - posterior.log_prob(z)).sum(-1)


def bits_in(path):
    with gzip.open(path) as file:
        return torch.from_numpy(np.frombuffer(file.read(), np.uint8, offset=16).reshape(-1, 784) > 127)


def train(images, output, seed):
    torch.manual_seed(int(seed))
    bits, model = bits_in(images), Vae()
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        (-model.log_weights(bits[torch.randint(len(bits), (BATCH,))].float(), 1).mean()).backward()
        optimiser.step()
        schedule.step()
    torch.onnx.export(
        model.eval(), (bits[:2].float(),), output, input_names=["x"], dynamic_axes={"x": {0: "batch"}}, dynamo=False
    )
    return {}


def weights_in(path, names):
    """Codes are taken to be symmetric, with a scale for each row."""
    stored = {
        each.name: torch.from_numpy(numpy_helper.to_array(each).astype(np.float32))
        for each in onnx.load(path).graph.initializer
    }
    return {
        name: stored[name] if name in stored else stored[f"{name}_quantized"] * stored[f"{name}_scale"].view(-1, 1)
        for name in names
    }


@torch.no_grad()
def score(images, count, *paths):
    bits, count = bits_in(images), int(count)
    examples = bits[torch.arange(count) * len(bits) // count].float()
    found = []
    for path in paths:
        torch.manual_seed(0)
        model = Vae()
        model.load_state_dict(weights_in(path, model.state_dict()))
        log_weights = torch.cat([model.log_weights(x, DRAWS) for x in examples.split(4)], 1).double()
        found.append(
            {
                "logLikelihood": (log_weights.logsumexp(0) - math.log(DRAWS)).mean().item(),
                "effectiveSamples": (1 / log_weights.softmax(0).square().sum(0)).mean().item(),
            }
        )
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.distributions.Distribution.set_default_validate_args(False)
    print(json.dumps({"train": train, "score": score}[sys.argv[1]](*sys.argv[2:])))
