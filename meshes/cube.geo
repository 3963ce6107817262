// A 1 µm cube of three equal layers along x, in µm.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.0252 ];

Box(1) = {0, 0, 0, 1 / 3, 1, 1};
Box(2) = {1 / 3, 0, 0, 1 / 3, 1, 1};
Box(3) = {2 / 3, 0, 0, 1 / 3, 1, 1};
BooleanFragments{ Volume{1:3}; Delete; }{}

Physical Volume("lead") = {1, 3};
Physical Volume("middle") = {2};
Physical Surface("left") = Surface In BoundingBox{-0.01, -1, -1, 0.01, 2, 2};
Physical Surface("right") = Surface In BoundingBox{0.99, -1, -1, 1.01, 2, 2};
Mesh.MeshSizeMax = size;
