import pytest

from wtproxy.config.patterns import parse_host_pattern, parse_origin, parse_path

NOT_AN_ORIGIN = (
    "is not an origin; "
    "write a scheme and a host with no path, such as https://example.com or https://*.example.com"
)


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_host_pattern, "Chat.Example.com.", "chat.example.com"),
        (parse_host_pattern, "*.Example.com", "*.example.com"),
        (parse_host_pattern, "[::1]", "::1"),
        (parse_path, "/", "/"),
        (parse_path, "/Rooms/", "/Rooms"),
        (parse_path, "/café/a b/%41", "/caf%C3%A9/a%20b/%41"),
        (parse_origin, "HTTPS://Example.com:443/", "https://example.com"),
        (parse_origin, "http://localhost:443", "http://localhost:443"),
        (parse_origin, "https://example.com:8443", "https://example.com:8443"),
        (parse_origin, "http://[0::1]:80", "http://[::1]"),
        (parse_origin, "chrome-extension://abc", "chrome-extension://abc"),
    ],
)
def test_spelt_as_a_browser_does(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (
            parse_host_pattern,
            "a.*.com",
            "has a misplaced *; write *.example.com, or omit host to match them all",
        ),
        (parse_host_pattern, "a.com:443", "has a port, which routing ignores; remove it"),
        (parse_host_pattern, "*.127.0.0.1", "is a wildcard before an IP address; use a DNS name"),
        (parse_path, "rooms", "does not start with a slash; write a path such as /rooms"),
        (parse_path, "/a?b", "has a query or fragment, which routing ignores; remove it"),
        (parse_path, "/a/*", "has a *; remove it, as a path matches all that is below it"),
        (parse_path, "/a/%2e./b", "has an empty or dot segment; remove it"),
        (parse_path, "/a//b", "has an empty or dot segment; remove it"),
        (parse_origin, "example.com", NOT_AN_ORIGIN),
        (parse_origin, "https://example.com/app", NOT_AN_ORIGIN),
        (parse_origin, "https://a*.example.com", NOT_AN_ORIGIN),
    ],
)
def test_what_could_never_match_is_refused(refusal, parse, text, message):
    assert refusal(parse, text) == f'"{text}" {message}'
