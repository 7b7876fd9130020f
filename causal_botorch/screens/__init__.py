"""All that is special to a screen: a pool of perturbations whose effects are learned, and a target of values.

Three words are used throughout:

- The target's *origin* is the action that gave it, if the target is what one of the actions was measured to do.
- A *programme* is a direction among the variables in which the effects of many actions lie.
- *Twins* are two levers that do the same thing, as two knock-outs in one complex do.
"""
