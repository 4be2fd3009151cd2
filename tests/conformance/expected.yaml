# The required and optimal tests of http-cache-tests that Tenure does not pass, and why.
# `only_in_2021` lists those that the current edition does not score, and `unless_set` names a setting that makes them pass.
- why: >
    RFC 9111 section 5.1: a cache uses the first member of a repeated Age and ignores an invalid one.
    This edition predates that text, and expects such a response to be stale.
  only_in_2021: true
  tests:
    - age-parse-dup-0
    - age-parse-dup-0-twoline
    - age-parse-dup-old
    - age-parse-float
    - age-parse-negative
    - age-parse-nonnumeric
    - age-parse-numeric-parameter
    - age-parse-parameter
    - age-parse-prefix-twoline
- why: >
    RFC 9111 section 4.3.4: a 304 whose entity tag is not the stored one must not update the stored response. The test
    sends such a 304 and expects the old response to be fresh afterwards.
  only_in_2021: true
  tests: [304-etag-update-response-ETag]
- why: Surrogate-Control is not in RFC 9111. Tenure has its standard successor, CDN-Cache-Control (RFC 9213).
  only_in_2021: true
  tests:
    - surrogate-fresh-cc-nostore
    - surrogate-max-age
    - surrogate-max-age-0
    - surrogate-max-age-0-expires
    - surrogate-max-age-age
    - surrogate-max-age-case-insensitive
    - surrogate-max-age-cc-max-age-invalid-expires
    - surrogate-max-age-expires
    - surrogate-max-age-extension
    - surrogate-max-age-long-cc-max-age
    - surrogate-max-age-max
    - surrogate-max-age-max-plus
    - surrogate-max-age-me-target
    - surrogate-max-age-other-target
    - surrogate-max-age-short-cc-max-age
    - surrogate-no-store-cc-fresh
- why: >
    Tenure answers each of these correctly, but the suite counts them only for a cache that otherwise serves stale
    when the origin hangs up. RFC 9111 section 4.2.4 permits that without requiring it, and Tenure goes only as far
    as stale-if-error allows.
  unless_set: stale_if_error
  tests:
    - stale-close-must-revalidate
    - stale-close-no-cache
    - stale-close-proxy-revalidate
    - stale-close-s-maxage=2
- why: Envoy answers an unknown Transfer-Encoding with its own 502, before any filter sees the response.
  tests: [headers-store-Transfer-Encoding]
- why: >
    Envoy joins Cache-Control lines with a comma and no space, before any filter sees them, and the test's set-up
    compares the text.
  tests: [freshness-max-age-s-maxage-shared-longer-multiple]
- why: >
    RFC 9111 section 4.3.2: without Last-Modified, If-Modified-Since is compared with Date. The test sends a date
    before the stored Date and expects 304.
  tests: [conditional-lm-fresh-no-lm]
- why: >
    RFC 9111 section 3.3 makes storing parts optional. Tenure passes a 206 on, and later fetches the whole object.
  tests:
    - partial-store-partial-complete
    - partial-store-partial-reuse-partial
    - partial-store-partial-reuse-partial-absent
    - partial-store-partial-reuse-partial-byterange
    - partial-store-partial-reuse-partial-suffix
- why: >
    RFC 9111 section 4.1 reuses a variant only when the selecting fields match after normalisation. Choosing by
    q-values among different lists is the origin's negotiation, which Tenure does not second-guess.
  tests: [vary-normalise-lang-select]
- why: RFC 9111 section 7.3 warns that a stored Set-Cookie is shared. By default Tenure does not store such responses.
  unless_set: set_cookie
  tests: [headers-store-Set-Cookie, other-set-cookie]
- why: RFC 9111 section 7.3 again, for a Set-Cookie that comes with a 304.
  only_in_2021: true
  unless_set: set_cookie
  tests: [304-etag-update-response-Set-Cookie]
