"""Names the values whose class depends on the task, so that a signature says what is passed.

Each `Any...` alias is `Any` to a type checker. That lets a subclass narrow a parameter to its own class, as in
`def observe(self, state: BatteryState)`, which a type checker would refuse if the base class said `StateTable`.
"""

from typing import Any, TypeAlias

from gymnasium import spaces

# A `StateTable`: a `NamedState` in a plain `Problem`, and `State` or a subclass of it in a three-node task.
AnyState: TypeAlias = Any
# `Quantities`, or its subclass `Costs` in a three-node task.
AnyQuantities: TypeAlias = Any
# What a task executes: an array of actions, or an `Allocation` in a three-node task.
AnyDecisions: TypeAlias = Any
# The data of one frame: a `PlainScene`, or a three-node `Scene`.
AnyScene: TypeAlias = Any
# A loaded scenario: a `SectionScenario`, or a three-node `Scenario`.
AnyScenario: TypeAlias = Any
# What a user passes as `scenario=`: a preset's name, the path of a TOML file, a dict, or a loaded scenario.
AnyScenarioInput: TypeAlias = Any
# An instance of a task's own subclass of `Parameters`.
AnyParameters: TypeAlias = Any
# An instance of one particular subclass of `Problem`, whose own attributes are read.
AnyTask: TypeAlias = Any
# The builder of a graph network's nodes: a three-node `Team`, or an object with the same members.
AnyGraphInputs: TypeAlias = Any
# A float or an array of floats. A function that takes it returns the same form.
AnyNumbers: TypeAlias = Any

# Anything that can index a NumPy array: an integer, a slice, a mask, an array of indices, or a tuple of those.
ArrayIndex: TypeAlias = Any
# A `Box`, a `Discrete`, a `MultiDiscrete` or a `MultiBinary`.
ActionSpace: TypeAlias = spaces.Space[Any]
