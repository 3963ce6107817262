// A lateral spin valve, in nm: a channel 50 thick, with two magnets 20 wide and 1000 apart on top.
// Current flows from the injector to the left end. None reaches the detector.
SetFactory("OpenCASCADE");

Rectangle(1) = {-10, 50, 0, 20, 80};
Rectangle(2) = {990, 50, 0, 20, 80};
Rectangle(3) = {-4000, 0, 0, 9000, 50};
BooleanFragments{ Surface{1:3}; Delete; }{}

Physical Surface("injector") = {1};
Physical Surface("detector") = {2};
Physical Surface("channel") = {3};
Physical Curve("top") = Curve In BoundingBox{-11, 129, -1, 11, 131, 1};
Physical Curve("end") = Curve In BoundingBox{-4001, -1, -1, -3999, 51, 1};

// Spin lasts only 10 nm in the magnets.
MeshSize{ PointsOf{ Surface{1, 2}; } } = 3;
Mesh.MeshSizeMax = 25;
