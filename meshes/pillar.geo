// A spin-valve pillar along x, in nm: lead, fixed magnet, free magnet, lead.
SetFactory("OpenCASCADE");
DefineConstant[ size = 18.6 ];
radius = 200;

Cylinder(1) = {0, 0, 0, 400, 0, 0, radius};
Cylinder(2) = {400, 0, 0, 200, 0, 0, radius};
Cylinder(3) = {600, 0, 0, 200, 0, 0, radius};
Cylinder(4) = {800, 0, 0, 400, 0, 0, radius};
BooleanFragments{ Volume{1:4}; Delete; }{}

Physical Volume("lead") = {1, 4};
Physical Volume("fixed") = {2};
Physical Volume("free") = {3};
Physical Surface("left") = Surface In BoundingBox{-1, -201, -201, 1, 201, 201};
Physical Surface("right") = Surface In BoundingBox{1199, -201, -201, 1201, 201, 201};
Mesh.MeshSizeMax = size;
