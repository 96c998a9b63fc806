"""The kinds of candidate, in the words that a user reads."""

from ncca_scale.tuning.tuner import Candidate

LINEAR, KERNEL_MAP, NETWORK = "the linear map", "the kernel map", "the network map"
PLAIN, AMONG_LINEAR = "neighbours", "neighbours among linear variates"
AMONG_KERNEL = "neighbours among kernel variates"
AMONG_NETWORK = "neighbours among network variates"
FAMILIES = (LINEAR, KERNEL_MAP, NETWORK, PLAIN, AMONG_LINEAR, AMONG_KERNEL, AMONG_NETWORK)


def family(candidate: Candidate) -> str:
    space = candidate.get("space", "pca")
    if candidate.get("space_hidden"):
        return NETWORK if candidate.get("blend") == 1 else AMONG_NETWORK
    if candidate.get("blend") == 1:
        return KERNEL_MAP if space == "kernel" else LINEAR
    return {"pca": PLAIN, "kernel": AMONG_KERNEL}.get(space, AMONG_LINEAR)
