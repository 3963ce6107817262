SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Physical Volume("body") = {1};
Physical Surface("boundary") = {1:6};
// Without this, gmsh keeps cells under a tenth of the diagonal, whatever size is asked for.
MeshSize{:} = 1;
