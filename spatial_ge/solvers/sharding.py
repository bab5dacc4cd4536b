"""Support for arrays whose types carry sharding, under `jax.shard_map` or on a mesh with explicit axes.

No function here does anything to arrays on a single device or on a mesh with automatic axes.
"""

import jax

from spatial_ge.array_types import Array, PyTree


def unify_varying_axes(tree: PyTree, *others: PyTree) -> PyTree:
    """Mark every leaf of `tree` as varying over each manual mesh axis over which it or a leaf of `others` varies.

    Under `jax.shard_map`, a loop's carry and the branches of a conditional must agree in this.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def get_varying_axes(leaf: Array) -> frozenset[str]:
        return jax.typeof(leaf).manual_axis_type.varying

    axes = frozenset[str]().union(*map(get_varying_axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(
        lambda leaf: jax.lax.pcast(leaf, tuple(axes - get_varying_axes(leaf)), to="varying"), tree
    )


def find_explicit_mesh(tree: PyTree) -> jax.sharding.AbstractMesh | None:
    """Return the mesh with explicit axes that the type of some leaf of `tree` names, if there is one."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def has_sharded_type(tree: PyTree) -> bool:
    """Return whether a leaf of `tree` varies over a manual axis, or has a mesh with explicit axes."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return any(
        array_type.manual_axis_type.varying or array_type.sharding.mesh.explicit_axes for array_type in types
    )


def replicate_explicit_axes(tree: PyTree, mesh: jax.sharding.AbstractMesh | None) -> PyTree:
    """Replicate every leaf of `tree` over the explicit axes of `mesh`. An axis that `vmap` maps over stays sharded."""
    if mesh is None:
        return tree
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(lambda leaf: jax.reshard(leaf, jax.P()), tree)
