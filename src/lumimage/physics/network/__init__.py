"""The cell as a resistor network (a conducting sheet over diodes, under metal), fitted to its luminescence.

Geometry: ``metal`` finds the metal in the pictures, ``grid`` bins the pixels to nodes, and ``layout`` joins the
nodes by resistors (branches) and finds the terminal. ``masks`` holds their morphology.

Forward model: ``parameters`` turns what is fitted into a ``circuit``, which is solved by nodal analysis.
The parameters are some scalars and two *fields*, ``ln J0`` and the contacts, with one value for each node.

Least squares: ``observations`` holds the data and whitens the residuals. From the ``initial_guess``, ``fit``
repeats a ``gauss_newton`` step that uses the ``jacobian``, while ``selection`` adds and drops shunts and breaks.

Results: ``covariance`` gives the errors, ``defects`` lists what could be healed, and ``power`` gives the JV curve.

N is the net signal (less that at short circuit), and C a node's optical constant in ``N = C exp(Vj/Vt)``.
The *swing* is the difference of voltage between a frame that injects current and one that extracts it.
"""
