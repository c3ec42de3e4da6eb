"""Small files in each format."""

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 9
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t3\t1200.5\t2\t1.5\t0.15\t4\t60\t7\t1\t;
\t3\t2\t900\t3\t2.25\t0.15\t4\t60\t0\t1\t;
\t1\t2\t12000\t9\t10\t0.15\t4\t60\t0\t1\t;
"""
TRIPS = """<NUMBER OF ZONES> 3
<TOTAL OD FLOW> 1300
<END OF METADATA>

Origin 1
  1 : 0.0;  2 : 1250.5;
  3 : 50;
Origin 2

Origin 3
"""
LINKS = """from_node,to_node,capacity,length,free_flow_time,b,power,toll,name
1,3,1200.5,2,1.5,0.15,4,7,Rue Café
3,2,900,3,2.25,0.15,4,0,High St
1,2,12000,9,10,0.15,4,0,Bypass
"""
DEMAND = "origin,destination,demand\n1,2,1250.5\n1,3,50\n"
MATRIX = "zone,1,2,3\n1,0,1250.5,50\n2,0,0,0\n3,0,0,0\n"
GMNS = {
    "link.csv": """\
link_id,from_node_id,to_node_id,directed,dir_flag,length,free_speed,capacity,lanes,allowed_uses
a,10,20,true,-1,2000,60,900,2,"auto,bike"
b,20,30,false,0,500,30,600,1,
path,10,30,false,0,100,,,,walk
""",
    "node.csv": "node_id,x_coord,y_coord,zone_id\n10,0,0,1\n20,1,0,\n30,2,0,2\n",
    "config.csv": "dataset_name,long_length,speed\nsmall,meter,kph\n",
    "demand.csv": "o_zone_id,d_zone_id,volume\n1,2,40\n",
}
VALUES = ["from_node", "to_node", "capacity", "length", "free_flow_time", "b", "power", "toll"]
EXPECTED_LINKS = [
    [1, 3, 1200.5, 2, 1.5, 0.15, 4, 7],
    [3, 2, 900, 3, 2.25, 0.15, 4, 0],
    [1, 2, 12000, 9, 10, 0.15, 4, 0],
]
EXPECTED_DEMAND = [[1, 2, 1250.5], [1, 3, 50]]


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def write_gmns(folder, **changes):
    for name, content in GMNS.items():
        if content := changes.get(name.removesuffix(".csv"), content):
            write(folder, name, content)
    return folder
