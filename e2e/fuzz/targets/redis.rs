#![no_main]

#[path = "../../../node/src/serve/redis/parse.rs"]
mod parse;

use std::ops::Range;

use parse::{Malformed, Parser};

/// The commands of `input`, which arrives `step` bytes at a time.
fn commands(input: &[u8], step: usize) -> Vec<Result<Vec<&[u8]>, Malformed>> {
    let (mut parser, mut commands, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        match parser.parse(&input[start..end]) {
            Ok(Some(length)) => {
                assert!(length > 0 && start + length <= end);
                let command = &input[start..start + length];
                let argument = |range: &Range<usize>| &command[range.clone()];
                commands.push(Ok(parser.arguments().iter().map(argument).collect()));
                start += length;
            }
            Ok(None) if end < input.len() => end = input.len().min(end + step),
            Ok(None) => return commands,
            Err(malformed) => {
                commands.push(Err(malformed));
                return commands;
            }
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&step, input)) = input.split_first() else { return };
    let whole = commands(input, input.len());
    assert_eq!(commands(input, usize::from(step) + 1), whole);
    for arguments in whole.into_iter().flatten() {
        let mut encoded = format!("*{}\r\n", arguments.len()).into_bytes();
        for argument in &arguments {
            encoded.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat());
        }
        assert_eq!(commands(&encoded, encoded.len()), [Ok(arguments)]);
    }
});
