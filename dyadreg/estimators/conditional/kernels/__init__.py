"""The numba kernels that sum over informative quadruples. `workspace` has the notation.

Words used here and in the folder above:

- *pass*: one sum over all informative quadruples, at one θ.
- *layer*: one two-way network, of the several whose likelihoods add up to an event's.
- *block*: a run of senders. A *tile* is the quadruples with one sender from each of two blocks.
- *element*: a receiver at which two senders' events differ. Two elements make a quadruple.
- *lane*: one of a vector's eight positions. It holds an element in `tile`, an event in `stacked`,
  and a sender in `rare`.
- *rare row*: a row with the rarer outcome.
- *extent*: a bound on |r| for each term. A step's *reach* is the bound on |r′step| that follows.
- *separating direction*: a direction a with r′a ≥ 0 in every quadruple and r′a > 0 in some. A pass
  that is given such directions keeps only the quadruples with r′a = 0.
- *v*: for each dyad, Σ q r over the quadruples that hold it. The dyad's influence is the inverse
  of the information times v.
- *share*: how much a row counts in one role, upper or lower, where it is split between the two.
- *flip*: what the score gains as a split row goes from wholly lower to wholly upper.
- *p*: the number of terms.

numba compiles a function again for each literal integer that it is called with. The kernels
therefore pass constants as `np.int64(0)` and the like.
"""
