// By path, since the parser is no part of the crate's interface.
#[path = "../../src/serve/redis/parse.rs"]
mod parse;

use self::parse::Parser;

#[test]
fn the_parser_gives_the_same_command_wherever_its_input_is_cut() {
    for input in ["*3\r\n$4\r\nMGET\r\n$0\r\n\r\n$4\r\na\r\nb\r\n", "MGET  a b\r\n", "*0\r\n"] {
        let (input, mut whole) = (input.as_bytes(), Parser::default());
        assert_eq!(whole.parse(input), Ok(Some(input.len())));
        let mut trickled = Parser::default();
        assert!((0..input.len()).all(|length| trickled.parse(&input[..length]) == Ok(None)));
        assert_eq!((trickled.parse(input), trickled.arguments()), (Ok(Some(input.len())), whole.arguments()));
    }
}

#[test]
fn the_parser_refuses_a_huge_command_before_it_arrives() {
    let long = "a".repeat(70_000);
    for input in [
        "*99999999\r\n",
        "*1\r\n$5000000\r\n",
        "*1\r\n$99999999999999999999999",
        "*-1\r\n",
        "GET \"a b\"\n",
        &long,
    ] {
        assert!(Parser::default().parse(input.as_bytes()).is_err(), "{input:.40}");
    }
}
