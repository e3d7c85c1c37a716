"""Natural transition orbital weights (Plasser, Wormit and Dreuw 2014, Eqs. 53 and 59)."""

from gpuexc.analysis.algebra import electron_gram, hole_gram, norm, total
from gpuexc.analysis.batch import Batch, once_per_view
from gpuexc.backends import Array


@once_per_view
def channel_weights(batch: Batch) -> list[Array]:
    """For each spin, the squared singular values of D [frame, state, pair], in no set order.

    Blocks share no orbital, so each has its own weights: the eigenvalues of its smaller Gram matrix.
    """
    by_channel: list[list[Array]] = [[] for _ in batch.channels]
    for index, block in enumerate(batch.blocks):
        gram = hole_gram if block.holes.size <= block.electrons.size else electron_gram
        by_channel[block.holes.channel].append(batch.xp.maximum(batch.backend.eigvalsh(gram(batch, index)), 0))
    return [batch.xp.concatenate(parts, axis=-1) for parts in by_channel]


def compute(batch: Batch) -> dict[str, Array]:
    """PR_NTO = Omega^2 / sum w^2 and S_HE = -sum w log2 w, for weights w that sum to Omega.

    For an open shell, each spin's weights are scaled to sum to Omega and the two results are averaged
    by the spins' shares of Omega. A closed shell then gives the same numbers computed either way.
    """
    xp, omega = batch.xp, norm(batch)
    participation, entropy = [], []
    for weights in channel_weights(batch):
        in_spin = weights.sum(axis=-1)
        shares = weights / xp.where(in_spin > 0, in_spin, 1)[..., None]
        squares = (shares**2).sum(axis=-1)
        scaled = shares * omega[..., None]
        participation.append(in_spin / xp.where(squares > 0, squares, 1))
        entropy.append(-in_spin * (scaled * xp.log2(xp.where(scaled > 0, scaled, 1))).sum(axis=-1))
    s_he = total(entropy) / omega
    return {
        "pr_nto": total(participation) / omega,
        "s_he": s_he,
        "z_he": xp.exp2(s_he),
        "nto_weights": xp.sort(xp.concatenate(channel_weights(batch), axis=-1), axis=-1)[..., ::-1],
    }
