# Each route, and the media type of its 200.
/metrics: text/plain
/healthz: text/plain
/readyz: text/plain
/sessions: application/json
/upstreams: application/json
/generations: application/json
