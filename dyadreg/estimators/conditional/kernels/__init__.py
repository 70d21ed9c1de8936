"""The numba kernels that sum over informative quadruples. `workspace` has the notation.

Words used here and in the folder above:

- *pass*: one sum over all informative quadruples, at one θ.
- *layer*: one two-way network, of the several whose likelihoods add up to an event's.
- *block*: a run of senders. A *tile* is the quadruples with one sender from each of two blocks.
- *element*: a receiver at which two senders' events differ. Two elements make a quadruple.
- *lane*: one of a vector's eight places. It holds an element in `tile`, an event in `stacked`,
  and a sender in `rare`.
- *link*: a row with the rarer outcome.
- *extent*: a bound on |r| for each term. A step's *reach* is the bound on |r′step| that follows.
- *faces*: separating directions. Only quadruples that none of them moves are kept.
- *crew*: threads that wait between passes, for tiles too short to be worth starting one.
"""
