"""Carrying a trained network over to other bases, so that training goes on from what it has learnt."""

import torch
from torch import Tensor

from coupledrom._arrays import ordinary_mode
from coupledrom.surrogate import Surrogate
from coupledrom.surrogate.layouts import describe
from coupledrom.surrogate.networks import ConvolutionalNetwork, GatedNetwork, PolynomialNetwork


@ordinary_mode()
def carry_over(old: Surrogate, new: Surrogate, x: Tensor) -> None:
    """Give `new` the weights of `old`, if their networks are alike. `x` are many draws from the prior.

    The dense networks begin and end in linear maps, which absorb the change of the bases.
    """
    before, after = old.network, new.network
    logs = [None if one.log_outputs is None else one.log_outputs.tolist() for one in (old, new)]
    if type(before) is not type(after) or logs[0] != logs[1]:
        return
    if old.operator is not None and new.operator is not None:
        # An operator does not depend on the bases. The network between them starts afresh, on what it then leaves.
        if describe(old.operator.network) == describe(new.operator.network):
            new.operator.network.load_state_dict(old.operator.network.state_dict())
        return
    if isinstance(before, ConvolutionalNetwork) and isinstance(after, ConvolutionalNetwork):
        for name in ("stem", "layers", "head"):
            getattr(after, name).load_state_dict(getattr(before, name).state_dict())
    if not isinstance(before, GatedNetwork) or not isinstance(after, GatedNetwork):
        return
    if before.blocks.shape != after.blocks.shape:
        return
    features = [one.features(x).double() for one in (old, new)]
    scaled = [part * one.feature_scale for part, one in zip(features, (old, new), strict=True)]
    inverse = torch.linalg.pinv(scaled[1], rtol=1e-6)
    mixing = new.norm.euclidean(old.basis.T.double()) @ new.norm.euclidean(new.basis.T.double()).T
    inputs, outputs = (
        (inverse @ scaled[0]).to(after.stem),
        (mixing * old.network_scale / new.network_scale).to(after.stem),
    )
    for name in ("stem_bias", "blocks", "block_biases"):
        getattr(after, name).copy_(getattr(before, name))
    after.stem.copy_(inputs @ before.stem)
    after.head.copy_(before.head @ outputs)
    after.skip.copy_(inputs @ before.skip @ outputs)
    after.bias.copy_(before.bias @ outputs)
    if isinstance(before, PolynomialNetwork) and isinstance(after, PolynomialNetwork):
        after.input_gain.copy_(inputs @ before.input_gain)
        after.origin.copy_(before.origin @ outputs)
        after.hidden_gain.copy_(before.hidden_gain)
        after.gain_bias.copy_(before.gain_bias)
    # The linear paths and the means differ too.
    gap = new.norm.euclidean(old.on_own_scale(x) - new.on_own_scale(x)) @ new.norm.euclidean(new.basis.T.double()).T
    offset, slopes = gap.mean(0), inverse @ (gap - gap.mean(0))
    if isinstance(after, PolynomialNetwork):
        # Its own linear part lies under the gain, so the surrogate's makes up for that.
        new.intercept.add_(offset.to(new.intercept))
        new.linear.add_((new.feature_scale[:, None] * slopes).to(new.linear))
    else:
        after.bias.add_((offset / new.network_scale).to(after.bias))
        after.skip.add_((slopes / new.network_scale).to(after.skip))
