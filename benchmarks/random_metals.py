"""Seeded random stacks with metals and interfaces, for `survey.py --metals`.

Even seeds are all metal, and must agree with circuit theory at any bias. Odd ones hold
semiconductors too. Every one must conserve charge and spin, and take power.
"""

import circuit_theory
import numpy as np

import fem_spin as fs

COUNT = 100


def random_stack(seed: int) -> fs.Device:
    """Two to six layers at 4 to 400 K, with magnets at any angle and a bias of up to 1 V."""
    rng = np.random.default_rng([16, seed])

    def spread(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    count, layers, regions, interfaces = rng.integers(2, 7), [], {}, {}
    metal = np.ones(count, dtype=bool)
    if seed % 2:
        metal = rng.permutation(np.append([True, False], rng.random(count - 2) < 0.5))
    for k in range(count):
        keys: dict[str, object] = {"spin_diffusion_length": spread(5e-9, 1e-6)}
        if metal[k]:
            keys["resistivity"] = spread(5e-9, 2e-6)
        else:
            keys |= {"doping": spread(1e21, 1e25), "relative_permittivity": 12.0}
            keys["diffusivity"] = spread(1e-4, 1e-2)
        if metal[k] and rng.random() < 0.6:
            keys |= {"polarization": rng.uniform(0.1, 0.8), "magnetization": rng.normal(size=3)}
            keys["precession_rate"] = spread(1e11, 1e15) * rng.integers(2)
        regions[f"r{k}"] = fs.Material(**keys)  # type: ignore[arg-type]
        layers.append((f"r{k}", spread(2e-9, 2e-7) if metal[k] else spread(2e-8, 2e-6)))
    for k in np.flatnonzero(rng.random(count - 1) < 0.7):
        area = spread(1e-16, 1e-12) if metal[k : k + 2].all() else spread(1e-12, 1e-6)
        between, keys = (f"r{k}", f"r{k + 1}"), {}
        magnets = sum(bool(regions[side].polarization) for side in between)
        if magnets == 1 or rng.random() < 0.3:
            keys = {
                "polarization": rng.uniform(0, 0.8),
                "mixing_conductance": spread(0.5, 2) / area,
            }
            keys["mixing_conductance_imaginary"] = rng.uniform(-0.2, 0.2) / area
            keys["magnetization"] = None if magnets == 1 else rng.normal(size=3)
        interfaces[f"i{k}"] = fs.Interface(between=between, resistance_area=area, **keys)
    bias = rng.choice([-1, 1]) * spread(1e-5, 1.0)
    return fs.Device(
        mesh=fs.Stack(layers=layers, tolerance=False),
        regions=regions,
        interfaces=interfaces,
        contacts={"left": fs.Contact(voltage=0.0), "right": fs.Contact(voltage=bias)},
        temperature=spread(4, 400),
    )


def faults(device: fs.Device, solution: fs.Solution) -> list[str]:
    """What shows a converged state to be wrong."""
    left, right = solution.currents.values()
    # The spin that a fully polarised current would carry.
    full = abs(right) * solution.scales.torque / solution.scales.current / 2
    lost = sum(sum(each.values()) for each in solution.spin_losses.values())
    found = {
        "the contacts' residuals do not balance": not solution.checks["current_balance"]["held"],
        "the currents do not add up to zero": abs(left + right) > 1e-5 * abs(right),
        "the device takes no power": right * device.contacts["right"].voltage <= 0,
        "spin is not conserved": np.abs(sum(solution.spin_currents.values()) - lost).max()
        > 1e-3 * full,
    }
    if all(material.is_metal for material in device.regions.values()):
        exact = circuit_theory.solve(device)
        found["the current is not circuit theory's"] = abs(right / exact.current - 1) > 1e-3
        for name, torque in exact.torques.items():
            miss = np.abs(solution.interface_torque[name] - torque).max()
            allowed = 5e-3 * np.abs(torque).max() + 1e-5 * full
            found[f"the torque at {name} is not circuit theory's"] = miss > allowed
    return [fault for fault, present in found.items() if present]
