//! The patterns of `MATCH`: `*`, `?`, `[a-c]`, `[^a]` and `\`.

/// Takes at most the product of both lengths in steps, since only the last `*` is ever tried again.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut last_star = None;
    loop {
        (pattern, text) = match (pattern, text) {
            ([b'*', rest @ ..], _) => *last_star.insert((rest, text)),
            (_, []) => return pattern.is_empty(),
            (_, [byte, tail @ ..]) if let Some(rest) = step(pattern, *byte) => (rest, tail),
            _ => match last_star {
                Some((rest, [_, tail @ ..])) => *last_star.insert((rest, tail)),
                _ => return false,
            },
        };
    }
}

/// Whether any text that starts so can match.
pub fn may_start_with(mut pattern: &[u8], start: &[u8]) -> bool {
    for &byte in start {
        pattern = match step(pattern, byte) {
            _ if pattern.starts_with(b"*") => return true,
            Some(rest) => rest,
            None => return false,
        };
    }
    true
}

/// The rest of the pattern, if its first part takes this byte.
fn step(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', set @ ..] => Some(find_in(set, byte)).filter(|(is_in, _)| !is_in).map(|(_, rest)| rest),
        [b'[', set @ ..] => Some(find_in(set, byte)).filter(|(is_in, _)| *is_in).map(|(_, rest)| rest),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
        [] => None,
    }
}

/// Whether a set has the byte, and what follows the set.
fn find_in(mut set: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_in = false;
    loop {
        let (from, to, rest) = match set {
            [] => return (is_in, set),
            [b']', rest @ ..] => return (is_in, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        (is_in, set) = (is_in || (*from..=*to).contains(&byte), rest);
    }
}
