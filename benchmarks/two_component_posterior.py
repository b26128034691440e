"""The sardine's posterior from an empty cache, with its files and report. See docs/validation.md."""

import json
import os
import tempfile
import time

import numpy as np

import jaxfish
from benchmarks import sardine
from benchmarks.timing import peak_gb


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXFISH_CACHE"], began = f"{folder}/cache", time.monotonic()
        result = jaxfish.fit("two_component_sardine", method="nuts", out=f"{folder}/out")
        found = {"minutes": (time.monotonic() - began) / 60, "peak_gb": peak_gb()}
    print(result)

    draws, made = result.posterior.posterior, sardine.simulated(0)[1]
    import arviz  # after jaxfish has quietened it

    true = {
        "component_biomass": made["biomass"],
        "component_recruitment": made["numbers"][:-1, :, 0, 0],
    }
    for name, values in (true | {"movement": sardine.truth()[0]["movement"]}).items():
        own = draws[name].to_dataset().isel(year=slice(len(values)))
        lower, upper = own[name].quantile([0.025, 0.975], ["chain", "draw"]).to_numpy()
        found[name] = {
            "rhat": arviz.rhat(own)[name].max().item(),
            "ess": min(
                arviz.ess(own, method="bulk")[name].min().item(),
                arviz.ess(own, method="tail", prob=(0.05, 0.95))[name].min().item(),
            ),
            "covered": np.mean((lower <= values) & (values <= upper)),
        }
    sampler = result.summary["stocks"]["sardine"]["sampler"]
    facts = {name: x for name, x in sampler.items() if name != "mixing"}
    print(json.dumps(found | facts | {"converged": result.converged}))


if __name__ == "__main__":
    main()
