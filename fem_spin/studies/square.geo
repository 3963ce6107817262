SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Physical Surface("body") = {1};
Physical Curve("boundary") = {1:4};
// Without this, gmsh keeps cells under a tenth of the diagonal, whatever size is asked for.
MeshSize{:} = 1;
