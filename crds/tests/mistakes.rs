//! A manifest that was damaged on its way into a file is refused with the line and the cause.

use datacache_crds::Manifest;

const CLEAN: &str = "\
apiVersion: datacache.dev/v1alpha1
kind: DataCache
metadata:
  name: analytics
spec:
  clients:
    - name: engines
      secret: keys
      read: [\"s3://lake/\"]
---
apiVersion: v1
kind: Secret
metadata:
  name: keys
stringData:
  AWS_ACCESS_KEY_ID: id
  AWS_SECRET_ACCESS_KEY: hunter2
";

fn error(file: &str) -> String {
    let message = Manifest::parse_strictly(file.as_bytes())
        .expect_err(file)
        .to_string();
    assert!(!message.contains("hunter2"), "{message}");
    message
}

/// Checks the message for the clean file with `from` replaced, whatever its line ends are.
#[track_caller]
fn assert_refused(from: &str, to: &str, line: usize, cause: &str) {
    for line_end in ["\n", "\r\n", "\r"] {
        let file = CLEAN.replace(from, to).replace('\n', line_end);
        assert_eq!(error(&file), format!("line {line}: {cause}"));
    }
}

#[test]
fn a_markdown_fence_is_named_with_or_without_prose_around_it() {
    let cause = "this is a Markdown code fence; keep only the YAML between the fences";
    for (before, after, line) in [
        ("```yaml\n", "```\n", 1),
        ("~~~\n", "~~~\n", 1),
        ("Here it is:\n\n````yml\n", "````\nEnjoy.\n", 3),
        ("# Title\nSome words\n  ~~~ yaml\n", "  ~~~\n", 3),
        ("", "```\n", 18),
    ] {
        assert_refused(CLEAN, &format!("{before}{CLEAN}{after}"), line, cause);
    }
}

#[test]
fn a_tab_in_the_indentation_is_named() {
    let cause = "the indentation has a tab, which YAML forbids; indent with spaces";
    assert_refused("  ", "\t", 4, cause);
    assert_refused("      secret", "    \tsecret", 8, cause);
    assert_refused("  AWS_SECRET", "\tAWS_SECRET", 17, cause);
}

#[test]
fn a_space_that_is_not_plain_is_named() {
    let no_break = "there is a no-break space (U+00A0); replace each with a plain space";
    assert_refused("  ", "\u{a0}\u{a0}", 4, no_break);
    assert_refused("  ", "\u{a0} ", 4, no_break);
    assert_refused("kind: D", "kind:\u{a0}D", 2, no_break);
    assert_refused("DataCache", "DataCache\u{a0}", 2, no_break);
    assert_refused("  AWS", "\u{a0}\u{a0}AWS", 16, no_break);
    let other = "there is a Unicode space (U+3000); replace each with a plain space";
    assert_refused("  clients", "\u{3000}clients", 6, other);
}

#[test]
fn a_character_that_cannot_be_seen_is_named() {
    let invisible = |code| format!("there is an invisible character ({code}); delete it");
    assert_refused("spec", "\u{200b}spec", 5, &invisible("U+200B"));
    assert_refused(
        "kind: Secret",
        "kind: Secret\u{feff}",
        12,
        &invisible("U+FEFF"),
    );
    assert_refused(
        "hunter2",
        "hunter2\u{1a}",
        17,
        "there is a control character (U+001A); delete it",
    );
    let utf16: String = CLEAN.chars().flat_map(|c| [c, '\0']).collect();
    assert_eq!(
        error(&utf16),
        "line 1: there is a zero byte, as in UTF-16; save the file as UTF-8"
    );
}

#[test]
fn a_word_processors_punctuation_is_named() {
    let quotes = "there are curly quotes; replace them with straight ones (\" or ')";
    assert_refused("\"s3://lake/\"", "“s3://lake/”", 9, quotes);
    assert_refused("\"s3://lake/\"", "\"s3://lake/”", 9, quotes);
    assert_refused("DataCache", "‘DataCache’", 2, quotes);
    assert_refused(
        "- name",
        "– name",
        7,
        "a list item starts with – (U+2013); write a hyphen (-)",
    );
    assert_refused(
        "---",
        "—",
        10,
        "documents are separated by exactly three hyphens; write ---",
    );
    assert_refused(
        "kind: D",
        "kind：D",
        2,
        "there is a full-width colon (U+FF1A); write a plain colon and a space",
    );
    assert_refused(
        "DataCache",
        "ＤａｔａＣａｃｈｅ",
        2,
        "there is a full-width character (U+FF24); type the line again in ASCII",
    );
}

#[test]
fn a_kind_or_version_that_is_nearly_right_is_named() {
    for kind in [
        "datacache",
        "Datacache",
        "DATACACHE",
        "data-cache",
        "DataCaches",
        "DataCahce",
        "dcache",
    ] {
        assert_refused(
            "DataCache",
            kind,
            2,
            &format!("kind: {kind:?} is not valid: must be DataCache"),
        );
    }
    for kind in ["secret", "Secrets", "Secert"] {
        assert_refused(
            "Secret",
            kind,
            12,
            &format!("kind: {kind:?} is not valid: must be Secret"),
        );
    }
    let right = "datacache.dev/v1alpha1";
    for version in [
        "datacache.dev/v1",
        "DataCache.dev/v1alpha1",
        "datacache.io/v1alpha1",
        "v1alpha1",
    ] {
        assert_refused(
            right,
            version,
            1,
            &format!("apiVersion: {version:?} is not valid: must be {right}"),
        );
    }
    for (key, written, line) in [
        ("kind", "Kind", 2),
        ("apiVersion", "apiversion", 1),
        ("stringData", "string_data", 15),
    ] {
        assert_refused(
            key,
            written,
            line,
            &format!("the key {written:?} is misspelt; write `{key}`"),
        );
    }
    assert_eq!(
        error(r#"{"apiVersion": "datacache.dev/v1alpha1", "kind": "datacache"}"#),
        "line 1: kind: \"datacache\" is not valid: must be DataCache"
    );
}

#[test]
fn a_slip_in_the_files_structure_is_named() {
    assert_refused(
        "---\n",
        "",
        10,
        "a second resource starts here; put a line of --- before it",
    );
    assert_refused(
        "kind: D",
        "kind:D",
        2,
        "the colon after the key needs a space behind it",
    );
    assert_refused(
        "kind: DataCache\n",
        "",
        1,
        "this document needs the line `kind: DataCache`",
    );
    assert_refused(
        CLEAN,
        &format!("kubectl apply -f - <<EOF\n{CLEAN}EOF\n"),
        1,
        "this belongs to a shell command; keep only the YAML between the two EOFs",
    );
    assert_refused(
        CLEAN,
        "items:\n- kind: DataCache\nkind: List\n",
        3,
        "a List is not read; save each of its items as a document, with --- between",
    );
}

#[test]
fn the_same_characters_are_accepted_where_they_do_no_harm_and_hide_no_other_error() {
    let harmless = "\
---
kind: secret # “quoted”\u{a0}\t
metadata: {name: unrelated}
stringData:
  quoted: “a\u{a0}b”
  text: 'it’s'
  readme: |
    ```
    \tkind: datacache
    ```
";
    let file = format!("{CLEAN}{harmless}");
    Manifest::parse_strictly(file.as_bytes()).unwrap();
    let message = error(&file.replace("read:", "raed:"));
    assert!(message.ends_with("did you mean `read`?"), "{message}");
    let message = error(&file.replace("read:", "date:"));
    assert!(message.contains("unknown field `date`"), "{message}");
}

#[test]
fn only_the_strict_reading_refuses_a_misspelt_secret() {
    let file = CLEAN.replace("Secret", "secret");
    let manifest = Manifest::parse(file.as_bytes()).unwrap();
    assert_eq!(manifest.secret_errors().len(), 1);
}

#[test]
fn a_secret_that_yaml_cannot_read_is_not_quoted() {
    for value in [
        "*hunter2",
        "!hunter2 x",
        "!!int hunter2",
        "@hunter2",
        "\"hunter2",
        "hunter2: x",
    ] {
        error(&CLEAN.replace("hunter2", value));
    }
    let digits = "1234567890".repeat(3);
    assert!(!error(&CLEAN.replace("hunter2", &digits)).contains(&digits));
}

#[test]
fn a_valid_line_that_looks_damaged_does_not_hide_the_real_error() {
    for note in ["“Fast” cache", "|2-\n      ```"] {
        let annotated = format!("  annotations:\n    note: {note}\nspec:");
        let file = CLEAN.replace("spec:", &annotated);
        assert!(Manifest::parse_strictly(file.as_bytes()).is_ok(), "{file}");
        let message = error(&file.replace("read:", "raed:"));
        assert!(message.contains("unknown field `raed`"), "{message}");
    }
}
