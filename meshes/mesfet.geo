// A MESFET of 600 × 200 nm, in nm. Source, gate and drain lie on top; the outer two on wells.
SetFactory("OpenCASCADE");
DefineConstant[ size = 5 ];

Rectangle(1) = {0, 150, 0, 100, 50};
Rectangle(2) = {500, 150, 0, 100, 50};
Rectangle(3) = {0, 0, 0, 600, 200};
Point(101) = {200, 200, 0};
Point(102) = {400, 200, 0};
BooleanFragments{ Surface{1:3}; Point{101, 102}; Delete; }{}

Physical Surface("source_well") = {1};
Physical Surface("drain_well") = {2};
Physical Surface("channel") = {3};
Physical Curve("source") = Curve In BoundingBox{-1, 199, -1, 101, 201, 1};
Physical Curve("gate") = Curve In BoundingBox{199, 199, -1, 401, 201, 1};
Physical Curve("drain") = Curve In BoundingBox{499, 199, -1, 601, 201, 1};
Mesh.MeshSizeMax = size;
