"""The types of the arrays that appear throughout. n is the number of nodes."""

from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Vector = Float[Array, " n"]
Mask = Bool[Array, " n"]
Matrix = Float[Array, "rows columns"]
Square = Float[Array, "n n"]
Count = Int[Array, ""]
Integers = Int[Array, " n"]
Exponents = Integers  # powers of two
