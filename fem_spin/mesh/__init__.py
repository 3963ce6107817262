"""Layer stacks and gmsh files, turned into distributed meshes."""
