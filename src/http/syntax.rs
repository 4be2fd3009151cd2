//! Field syntax (RFC 9110 section 5.6).

/// Splits at each `separator` outside a quoted string, and trims the parts.
pub fn split(value: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    value
        .split(move |&byte| {
            match byte {
                _ if escaped => escaped = false,
                b'\\' if quoted => escaped = true,
                b'"' => quoted = !quoted,
                _ => return !quoted && byte == separator,
            }
            false
        })
        .map(<[u8]>::trim_ascii)
}

/// The parts before and after the first `separator`.
pub fn split_once(value: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let (before, after) = value.split_at_checked(value.iter().position(|&b| b == separator)?)?;
    Some((before, after.get(1..)?))
}

/// What a quoted string holds, or the value itself when it is not one.
pub fn unquoted(value: &[u8]) -> &[u8] {
    match value {
        [b'"', inner @ .., b'"'] => inner,
        _ => value,
    }
}

/// One or more digits and nothing else. A number too large to hold saturates.
pub fn decimal(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |number, digit| {
        digit.is_ascii_digit().then(|| {
            number
                .saturating_mul(10)
                .saturating_add(u64::from(digit - b'0'))
        })
    })
}

pub fn starts_with_ignoring_case(value: &[u8], prefix: &str) -> bool {
    value
        .get(..prefix.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_inside_quotes_do_not_split() {
        let parts: Vec<_> = split(br#"a="x,\",y" , b"#, b',').collect();
        assert_eq!(parts, [&br#"a="x,\",y""#[..], b"b"]);
    }
}
