"""A small OpenStreetMap extract: a made-up grid of streets, with the tags that real ones have."""

ROADS = [  # nodes, tags
    ([1, 2, 3, 4], {"highway": "primary", "maxspeed": "60", "lanes": "4", "name": "High Street"}),
    ([5, 6, 7, 8], {"highway": "secondary", "maxspeed": "30 mph", "lanes": "2"}),
    ([9, 10], {"highway": "residential"}),
    ([10, 11, 12], {"highway": "tertiary", "maxspeed": "40"}),
    ([1, 5, 9], {"highway": "residential", "maxspeed": "30"}),
    ([2, 6, 10], {"highway": "tertiary", "maxspeed": "50", "oneway": "yes", "lanes": "2"}),
    ([11, 7, 3], {"highway": "tertiary", "oneway": "yes"}),
    ([4, 8, 12], {"highway": "secondary", "maxspeed": "50", "toll": "no"}),
    ([1, 13], {"highway": "trunk", "maxspeed": "80", "lanes": "2", "toll": "yes"}),
    ([13, 4], {"highway": "trunk", "maxspeed": "80", "lanes": "2", "toll": "no"}),
    ([6, 11], {"highway": "footway"}),
]


def extract():
    places = {1 + 4 * row + column: (row, column) for row in range(3) for column in range(4)} | {
        13: (-0.6, 1.5)
    }
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<osm version="0.6" generator="pyomo_probit tests">']
    for node, (row, column) in places.items():
        lines.append(
            f'<node id="{node}" version="1" lat="{52 + 0.005 * row:.6f}" lon="{1 + 0.008 * column:.6f}"/>'
        )
    for way, (nodes, tags) in enumerate(ROADS, 101):
        lines += [f'<way id="{way}" version="1">', *(f'<nd ref="{node}"/>' for node in nodes)]
        lines += [*(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items()), "</way>"]
    return "\n".join([*lines, "</osm>"])
