use lockstep_format::{Compressor, KeyHash, MAX_DICTIONARY_BYTES, carry_dictionary, train_dictionary};

fn noise(id: usize, salt: usize) -> u64 {
    KeyHash::of(format!("{id} {salt}").as_bytes()).0
}

/// One of `count` words, the first ones more often.
fn word(id: usize, salt: usize, count: u64) -> String {
    let rank = noise(id, salt) % (1 + noise(id, salt + 100) % count);
    (0..9).map(|at| char::from(b'a' + (noise(rank as usize, at) % 26) as u8)).collect()
}

fn secret(id: usize) -> String {
    format!("{:016x}", noise(id, 0))
}

fn profile(id: usize) -> String {
    let (email, name, city) = (secret(id), word(id, 1, 500), word(id, 2, 200));
    format!(
        r#"{{"name":"{name}","email":"{email}@example.org","address":{{"city":"{city}"}},"plan":"free"}}"#
    )
}

fn recommendations(id: usize) -> String {
    let item = |at| format!(r#"{{"item":"{}","score":0.{}}}"#, word(id, at, 2000), noise(id, at + 50) % 100);
    (0..8).map(item).collect::<Vec<_>>().join(",")
}

fn sentence(id: usize) -> String {
    (0..10).map(|at| word(id, at, 300)).collect::<Vec<_>>().join(" ")
}

fn samples(values: &[String]) -> (Vec<u8>, Vec<usize>) {
    (values.concat().into_bytes(), values.iter().map(String::len).collect())
}

fn train(values: &[String]) -> Vec<u8> {
    let (bytes, sizes) = samples(values);
    train_dictionary(&bytes, &sizes)
}

/// As zstd does it, and release 0.1.0 did.
fn train_on_whole_values(values: &[String]) -> Vec<u8> {
    let (bytes, sizes) = samples(values);
    zstd::dict::from_continuous(&bytes, &sizes, (bytes.len() / 128).min(MAX_DICTIONARY_BYTES)).unwrap()
}

fn carry(earlier: &[u8], values: &[String]) -> Option<Vec<u8>> {
    let (bytes, sizes) = samples(values);
    carry_dictionary(earlier, &bytes, &sizes)
}

fn has(dictionary: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(dictionary).contains(text)
}

fn compressed(dictionary: &[u8], values: &[String]) -> Vec<Vec<u8>> {
    let mut compressor = Compressor::new(dictionary).unwrap();
    values.iter().map(|value| compressor.compress(value.as_bytes()).unwrap().stored.to_vec()).collect()
}

#[test]
fn a_dictionary_holds_nothing_that_few_values_have_however_often_they_repeat_it() {
    let mut values: Vec<_> = (0..10_000).map(profile).collect();
    values[..19].iter_mut().for_each(|value| *value += &"7 Rue des Lilas; ".repeat(100));
    values[100..300].iter_mut().for_each(|value| *value += "Head office, 1 Market Square");
    let secrets_in = |dictionary: &[u8]| {
        let text = String::from_utf8_lossy(dictionary);
        (0..values.len()).filter(|&id| text.contains(&secret(id)[4..12])).count()
    };
    assert!(secrets_in(&train_on_whole_values(&values)) > 20);
    let dictionary = train(&values);
    assert_eq!(secrets_in(&dictionary), 0);
    assert!(!has(&dictionary, "Lilas") && has(&dictionary, "Head office, 1 Market Square"));
}

#[test]
fn values_compress_within_a_tenth_of_what_zstds_own_dictionary_gives() {
    for kind in [profile, recommendations, sentence] {
        let values: Vec<_> = (0..12_000).map(kind).collect();
        let [ours, theirs] =
            [train, train_on_whole_values].map(|train| compressed(&train(&values), &values).concat().len());
        assert!(10 * ours <= 11 * theirs, "{ours} against {theirs} for {}", values[0]);
    }
}

#[test]
fn a_carried_dictionary_loses_what_is_no_longer_shared_and_other_values_keep_their_bytes() {
    let orders = (0..60).map(|order| format!("order {order} to Ingrid Halvorsen, 7 Rue des Lilas"));
    let others: Vec<_> = (0..10_000).map(profile).collect();
    let all: Vec<_> = orders.chain(others.clone()).collect();
    let first = train(&all);
    assert!(has(&first, "Ingrid Halvorsen"));
    assert_eq!(carry(&first, &all).unwrap(), first);

    let second = carry(&first, &all[51..]).unwrap();
    assert!(["Ingrid", "Halvorsen", "Lilas"].iter().all(|word| !has(&second, word)));
    assert_eq!(carry(&second, &others).unwrap(), second);
    let pairs = compressed(&first, &others).into_iter().zip(compressed(&second, &others));
    assert!(pairs.filter(|(before, after)| before != after).count() <= others.len() / 100);
}

#[test]
fn a_rare_combination_of_common_parts_does_not_stay() {
    let flags = |set: u64| (0..12).map(|at| format!("flag{at}={},", set >> at & 1)).collect::<String>();
    let hers = flags(0b1010_0110_1101);
    let others: Vec<_> = (0..9_000).map(|id| flags(noise(id, 0))).filter(|it| *it != hers).collect();
    let first = train(&[vec![hers.clone(); 2_000], others.clone()].concat());
    assert!(has(&first, &hers[..80]));
    assert!(!has(&carry(&first, &others).unwrap_or_default(), &hers[..80]));
}

#[test]
fn a_dictionary_of_whole_values_or_of_other_data_or_a_damaged_one_is_not_carried() {
    let values: Vec<_> = (0..5_000).map(profile).collect();
    assert_eq!(carry(&train_on_whole_values(&values), &values), None);
    let dictionary = train(&values);
    assert_eq!(carry(&dictionary, &(0..5_000).map(|id| id.to_string()).collect::<Vec<_>>()), None);
    assert_eq!(carry(&[&dictionary[..], values[0].as_bytes()].concat(), &values), None);
    assert!((1..dictionary.len()).step_by(97).all(|end| carry(&dictionary[..end], &values).is_none()));
}

#[test]
fn values_that_share_nothing_or_everything_give_a_dictionary_that_works() {
    let distinct: Vec<_> = (0..5_000).map(secret).collect();
    for values in [distinct, vec!["x".repeat(70_000); 30], vec!["same".into(); 70_000]] {
        let dictionary = train(&values);
        assert!(dictionary.len() <= MAX_DICTIONARY_BYTES);
        assert!(compressed(&dictionary, &values[..9])[0].len() <= values[0].len());
        assert_eq!(carry(&dictionary, &values), Some(dictionary));
    }
}
