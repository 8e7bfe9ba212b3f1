//! The cases are model-labelled. Their cards, IBANs and wallets are the ones that their issuers publish as examples.

use super::*;
use crate::scan::tests::{assert_finds, assert_quiet};

#[test]
fn cards_are_found_however_they_are_grouped() {
    assert_finds(
        &Pii,
        CREDIT_CARD,
        &[
            "Pay with ⟦4111111111111111⟧.",
            "⟦4111 1111 1111 1111⟧ 12/29 123",
            "⟦5555-5555-5555-4444⟧, ⟦3782 822463 10005⟧ or ⟦3056 930902 5904⟧",
            "⟦4111.1111.1111.1111⟧",
            "⟦4111 - 1111 - 1111 - 1111⟧",
            "⟦4111\u{a0}1111\u{a0}1111\u{a0}1111⟧",
            "⟦4111–1111–1111–1111⟧",
            "⟦4111 1111\n1111 1111⟧",
            "⟦4 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1⟧",
            "⟦４１１１１１１１１１１１１１１１⟧です",
            "⟦4111\u{200b}111111111111⟧",
            "Row 17 ⟦2223 0031 2200 3222⟧ ⟦6011 1111 1111 1117⟧",
            "card:\\n⟦4222222222222⟧",
            "7,⟦4111111111111111⟧,12",
            "⟦4111 1111 \n1111 1111⟧-12/29, ⟦4111\t1111\t1111\t1111⟧, card⟦4111111111111111⟧.12.29",
        ],
    );
}

#[test]
fn phone_numbers_are_found_as_people_write_them() {
    assert_finds(
        &Pii,
        PHONE_NUMBER,
        &[
            "⟦(202) 555-0143⟧, ⟦202-555-0143⟧, ⟦202.555.0143⟧ or ⟦202 555 0143⟧",
            "⟦+1 (202) 555-0143⟧ and ⟦1-800-555-0199⟧ and ⟦(202)555-0143x204⟧",
            "⟦001-202-555-0143 ext. 12⟧.",
            "It is ⟦2025550143⟧.",
            "⟦+12025550143⟧",
            "⟦+44 20 7946 0958⟧, ⟦+44 (0)20 7946 0958⟧, ⟦(+44) 7700 900123⟧, ⟦0044 20 7946 0958⟧",
            "⟦020 7946 0958⟧ or ⟦07700 900123⟧ or ⟦(020) 7946 0958⟧",
            "⟦01 23 45 67 89⟧, ⟦06.12.34.56.78⟧, ⟦+33 6 12 34 56 78⟧",
            "⟦030/1234567⟧ oder ⟦+49 (0) 30 123456-78⟧",
            "⟦+91 98765 43210⟧ or ⟦98765 43210⟧",
            "⟦(11) 91234-5678⟧ e ⟦+55 11 91234-5678⟧",
            "⟦+7 495 123-45-67⟧",
            "请打电话⟦13812345678⟧联系",
            "Call me on ⟦555-0143⟧ tonight",
            "Tel: ⟦612 345 678⟧",
            "My number is ⟦21 45 78 90⟧.",
            "⟦467 3395⟧ (mobile)",
            "For booking: ⟦020 7946 0958⟧",
            "Order pizza on ⟦2025550143⟧",
            "Phone numbers: ⟦2025550143⟧ ⟦2025550144⟧",
            "My number is ⟦9876543210⟧",
            "Regards,\n⟦467 3395⟧\nT: ⟦612 345 678⟧",
            "Spam from ⟦32 603 75 20⟧ and ⟦62 2846-6807⟧",
            "⟦202-555-0143⟧ ⟦202-555-0199⟧",
            "⟦+44 20 7946 0958⟧ ⟦020 7946 0959⟧",
            "Suite 12 ⟦202-555-0143⟧ 24 hours",
            "⟦202‑555‑0143⟧\n⟦202–555–0199⟧",
            "(⟦202-555-0143⟧)",
        ],
    );
}

#[test]
fn addresses_and_links_end_where_the_sentence_goes_on() {
    assert_finds(
        &Pii,
        EMAIL_ADDRESS,
        &[
            "Mail ⟦jane.doe+news@mail.example.co.uk⟧.",
            "<⟦o'brien@example.ie⟧>, '⟦j_d@example.com⟧'",
            "⟦josé@bücher.de⟧ or ⟦иван@пример.рф⟧",
            "请发到⟦li@example.cn⟧谢谢",
            "⟦jane@example.com⟧.Thanks, ⟦jo@example.com⟧², ⟦jo@example.com⟧Phone",
            "Well...⟦jane@example.com⟧--or not",
            "Regards,\\n⟦jane@example.com⟧",
            "😀e\u{301} ⟦jane [at] example [dot] org⟧",
            "⟦jane＠example.com⟧",
        ],
    );
    assert_finds(
        &Pii,
        URL,
        &[
            "See ⟦https://example.com/a?b=c&d=1#e⟧.",
            "[text](⟦https://en.wikipedia.org/wiki/Rust_(fungus)⟧), ⟦www.example.it⟧!",
            "⟦example.com⟧ or ⟦bbc.co.uk/news⟧ or ⟦spiegel.de⟧ or ⟦bit.ly/x1⟧",
            "{\"url\": \"⟦http://localhost:8080/v1⟧\"}",
            "See this.⟦https://example.com⟧",
        ],
    );
}

#[test]
fn each_other_entity_is_found() {
    let cases: [(&str, &[&str]); 13] = [
        (
            IBAN_CODE,
            &["⟦GB82 WEST 1234 5698 7654 32⟧ is mine", "⟦DE89370400440532013000⟧.", "⟦be68 5390 0754 7034⟧ then"],
        ),
        (
            CRYPTO,
            &[
                "⟦1BvBMSEYstWetqTFn5Au4m4GFg7xJaNVN2⟧ or ⟦3J98t1WpEZ73CNmQviecrnyiWrnqRhWNLy⟧",
                "⟦bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4⟧",
            ],
        ),
        (US_SSN, &["⟦536-90-4399⟧", "⟦536 90 4399⟧", "My SSN is ⟦536904399⟧", "{\"user_ssn\": \"⟦536904399⟧\"}"]),
        (US_ITIN, &["⟦912-70-1234⟧", "ITIN ⟦912701234⟧"]),
        (
            IP_ADDRESS,
            &["⟦192.168.1.20⟧:8080", "⟦10.0.0.1⟧-⟦10.0.0.9⟧", "[⟦2001:db8::8a2e:370:7334⟧]", "source:⟦fe80::1⟧."],
        ),
        (MAC_ADDRESS, &["⟦00:1A:2B:3C:4D:5E⟧", "⟦00-1a-2b-3c-4d-5e⟧", "⟦001a.2b3c.4d5e⟧"]),
        (
            DATE_TIME,
            &[
                "⟦1990-03-05⟧",
                "⟦3/5/1990⟧ to ⟦05.03.1990⟧",
                "⟦March 5th, 1990⟧ or ⟦5 Mar 1990⟧",
                "⟦2024-01-15T10:30:00Z⟧",
            ],
        ),
        (US_BANK_NUMBER, &["My bank account number is ⟦12345678901⟧"]),
        (US_PASSPORT, &["Passport no. ⟦A12345678⟧", "passport: ⟦912803456⟧"]),
        (US_DRIVER_LICENSE, &["My driver's license is ⟦D1234567⟧", "Driver’s licence number: ⟦F162-823-540-116⟧"]),
        (MEDICAL_LICENSE, &["DEA number ⟦AB1234563⟧"]),
        (UK_NHS, &["NHS number ⟦943 476 5919⟧"]),
        (UUID, &["⟦123e4567-e89b-12d3-a456-426614174000⟧"]),
    ];
    for (entity, cases) in cases {
        assert_finds(&Pii, entity, cases);
    }
}

#[test]
fn a_failed_check_drops_the_match() {
    assert_quiet(
        &Pii,
        &[
            "card 4111 1111 1111 1112",
            "GB82 WEST 1234 5698 7654 33",
            "1BvBMSEYstWetqTFn5Au4m4GFg7xJaNVN3",
            "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t5",
            "SSN 000-12-3456, 666-12-3456, 536-00-4399, 536-90-0000, 123-45-6789, 111-11-1111",
            "DEA number AB1234564",
            "jane@example.invalidtld",
            "999.168.1.20",
        ],
    );
}

#[test]
fn other_numbers_and_names_are_left_alone() {
    assert_quiet(
        &Pii,
        &[
            "It costs $1 250 000 or 1.250.000 €, or 12,345,678.90.",
            "Pi is 3.14159265358979 and e is 2.7182818.",
            "From 1999-2004, pages 1234-1250, 10-20-30-40.",
            "Nature 521 (2015) 436-444.",
            "ISBN 978-3-16-148410-0 and 0-306-40615-2",
            "Order number 2025550143, invoice 0301234567.",
            "At 1700000000 or 1700000000004, 12:30:45.",
            "We got 1000000 calls. Call volume was 25000000.",
            "3+12345678 = 12345681, and 5 + 20000000",
            "1 2 3 4 5 6 7 8 9 10 11 12 13",
            "Version 1.2.3.4, v2.10.3, 1.2.10",
            "Open main.py, README.md or run.sh; use user.name, self.id and np.int.",
            "std::vector and Face::add and a[1::2]",
            "It ended.It began. @jane said so.",
            "It has 2726511926 views, and 82013 - 42336 is less. Boston, MA 02134-1234",
            "[256 512 1024] was called with 1048576 by Chrome/120.0.0.0, see df.info. The account balance is 25000000",
            "536904399 and A12345678",
        ],
    );
}
