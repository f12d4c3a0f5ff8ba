//! The examples in a page of the manual. The tests of `mesh-node` use this file too.

/// A fenced block of a page, and the comment on the line above it.
#[derive(Debug, PartialEq)]
pub(crate) struct Block<'a> {
    pub(crate) line: usize,
    pub(crate) marker: &'a str,
    pub(crate) language: &'a str,
    pub(crate) text: String,
}

pub(crate) fn blocks(page: &str) -> Vec<Block<'_>> {
    let (mut found, mut lines, mut above) = (Vec::new(), (1..).zip(page.lines()), "");
    while let Some((line, text)) = lines.next() {
        if let Some(language) = text.strip_prefix("```") {
            let marker = above
                .strip_prefix("<!-- ")
                .and_then(|rest| rest.strip_suffix(" -->"))
                .unwrap_or_default();
            let body = lines.by_ref().map(|(_, text)| text).take_while(|text| *text != "```");
            found.push(Block {
                line,
                marker,
                language,
                text: body.flat_map(|text| [text, "\n"]).collect(),
            });
        }
        above = text;
    }
    found
}

/// `...` in `pattern` stands for anything.
fn fits(pattern: &str, line: &str) -> bool {
    match pattern.split_once("...") {
        None => pattern == line,
        Some((start, rest)) => line.strip_prefix(start).is_some_and(|tail| {
            (0..=tail.len()).filter_map(|at| tail.get(at..)).any(|tail| fits(rest, tail))
        }),
    }
}

/// The first line of `expected` that `output` does not have, after those before it.
pub(crate) fn missing<'a>(expected: &'a str, output: &str) -> Option<&'a str> {
    let mut lines = output.lines();
    expected.lines().find(|pattern| !lines.any(|line| fits(pattern, line)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_has_the_marker_just_above_it() {
        let found = blocks("<!-- run -->\n```sh\na\n\nb\n```\n```text\n```\n");
        assert_eq!(
            found[0],
            Block { line: 2, marker: "run", language: "sh", text: "a\n\nb\n".into() }
        );
        assert_eq!((found.len(), found[1].marker), (2, ""));
    }

    #[test]
    fn output_must_have_the_expected_lines_in_order() {
        assert_eq!(missing("a...c\nd\n", "x\nabéc\ny\nd"), None);
        assert_eq!(missing("a...c\n", "abcd\n"), Some("a...c"));
        assert_eq!(missing("a\nb\n", "b\na\n"), Some("b"));
    }
}
