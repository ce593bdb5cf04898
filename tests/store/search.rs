//! The read API.

use serde_json::{Value, json};

use crate::support::wire::Analyzer;
use crate::support::{Chain, Engine, Lab, Store, column, holds, listening};

on_both_engines!(
    each_filter_finds_its_event_alone_and_beside_any_other,
    pages_and_cursors_give_each_event_once_in_the_order_of_time,
    bad_parameter_gets_400_naming_it,
    patient_is_found_by_their_real_id_which_no_event_then_holds,
    statistics_count_what_the_filters_cover,
    odd_events_are_listed_and_read_like_any_other,
);

fn each_filter_finds_its_event_alone_and_beside_any_other(engine: Engine) {
    let store = Store::on(engine, "");
    let wanted = json!({
        "id": "wanted", "time": "2020-02-03T04:05:06.007Z", "event": "RESULT_AMENDED", "activity": "AMEND", "table": "logpatient",
        "log_type": "data", "severity": "CRITICAL", "mechanism": "MANUAL", "user_id": "o'neil", "entity_type": "result",
        "entity_id": "R/1 é", "site_id": "S2", "machine_id": "m2", "device_id": "d2", "tx_id": "t2",
        "context": { "sample_ids": ["A", "B%"], "diff": [{ "field": "value", "previous_value": 1, "new_value": 2 }, { "field": "unit" }] },
    });
    store.deliver([
        json!({}),
        wanted,
        json!({ "context": { "sample_ids": ["B"] }, "field": "other" }),
    ]);
    let filters = [
        "table=logpatient",
        "entityType=result",
        "recordId=R%2F1+%C3%A9",
        "actorId=o'neil",
        "action=amend",
        "toDate=2020-02-03",
        "txId=t2",
        "event=RESULT_AMENDED",
        "logType=data",
        "severity=critical",
        "siteId=S2",
        "machineId=m2",
        "deviceId=d2",
        "sampleId=B%25",
        "field=unit",
    ];
    let finds = |path: &str| assert_eq!(column(&store.list(path), "/id"), ["wanted"], "{path}");
    for (place, filter) in filters.iter().enumerate() {
        finds(&format!("logs?{filter}"));
        finds(&format!("logs?mechanism=MANUAL&{}", filters[place..].join("&")));
        assert!(store.list(&format!("logs?{filter}&id=another")).is_empty(), "{filter}");
    }
    for path in [
        "logs/result/R%2F1%20%C3%A9",
        "logs/user/o'neil",
        "logs?table=result",
        "logs?minSeverity=ERROR",
        "logs?sample_id=A&site=S2",
    ] {
        finds(path);
    }
    finds("logs?fromDate=2020-02-03T05:05:06.007+01:00&toDate=2020-02-03T04:05:06.007Z");
    assert!(store.list("logs?fromDate=2020-02-03T04:05:06.008Z&toDate=2021-01-01").is_empty());

    let event = store.get("logs/wanted");
    assert_eq!(event["hash"], crate::support::sha256(event["line"].as_str().unwrap()));
    assert_eq!(
        (&event["actorId"], &event["changes"]["old"]["value"]),
        (&json!("o'neil"), &json!(1))
    );
    assert_eq!(store.call_with(store.admin(), "GET logs/unknown", &Value::Null).status(), 404);
}

fn pages_and_cursors_give_each_event_once_in_the_order_of_time(engine: Engine) {
    let store = Store::on(engine, "");
    // Times that tie and that run backwards, in two streams.
    let event = |n: u32| json!({ "id": n.to_string(), "time": format!("2020-01-01T00:00:0{}.000Z", 9 - n % 7), "tx_id": (n % 7).to_string(), "context": { "sample_ids": ["S"] } });
    store.deliver((0..60).map(event));
    store.deliver((60..125).map(event));
    let first = store.get("logs?siteId=SITE-T");
    assert_eq!(
        [&first["total"], &first["page"], &first["perPage"], &first["totalPages"]],
        [125, 1, 50, 3]
    );

    for filter in [
        "siteId=SITE-T",
        "sampleId=S",
        "recordId=chem-1&toDate=2021-01-01",
        "recordId=chem-1&order=asc&fromDate=2019-01-01",
    ] {
        let paged: Vec<_> = (1..=4)
            .flat_map(|page| store.list(&format!("logs?{filter}&perPage=40&page={page}")))
            .collect();
        let (mut walked, mut cursor) = (Vec::new(), json!(""));
        while let Some(from) = cursor.as_str() {
            let page = store.get(&format!("logs?{filter}&perPage=25&cursor={from}"));
            walked.extend(page["logs"].as_array().unwrap().clone());
            cursor = page["nextCursor"].clone();
        }
        let (mut ids, times) = (column(&walked, "/id"), column(&walked, "/time"));
        assert_eq!(ids, column(&paged, "/id"), "{filter}");
        assert!(times.is_sorted_by(|a, b| if filter.contains("asc") { a <= b } else { a >= b }));
        ids.sort_unstable();
        ids.dedup();
        assert_eq!(ids.len(), 125);
    }
    let grouped = store.get("logs?sampleId=S&groupByTxId=true&perPage=30");
    let sizes: Vec<_> = grouped["logs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|group| group["logs"].as_array().unwrap().len())
        .collect();
    assert_eq!(
        (sizes, &grouped["grouped"], &grouped["logs"][1]["txId"]),
        (vec![18, 12], &json!(true), &json!("1"))
    );
}

#[test]
fn total_says_when_counting_stopped_and_always_reaches_past_the_page() {
    let store = Store::started();
    store.deliver((0..10_100).map(|_| json!({})));
    let total = |page: u32| {
        let reply = store.get(&format!("logs?recordId=chem-1&perPage=100&page={page}"));
        (reply["total"].as_u64().unwrap(), reply["totalIsExact"].as_bool().unwrap())
    };
    assert_eq!([total(1), total(2), total(500)], [(10_000, false), (10_100, true), (10_100, true)]);
}

fn bad_parameter_gets_400_naming_it(engine: Engine) {
    let store = Store::on(engine, "");
    for query in [
        "page=0",
        "page=x",
        "page=99999999999999999999",
        "perPage=101",
        "fromDate=yesterday",
        "fromDate=2021-01-01&toDate=2020-01-01",
        "action=EAT",
        "log_type=x",
        "severity=x",
        "mechanism=x",
        "groupByTxId=maybe",
        "cursor=x",
        "order=up",
        "colour=red",
        "txId=a&txId=b",
    ] {
        let reply = store.call_with(store.admin(), &format!("GET logs?{query}"), &Value::Null);
        let name = query.rsplit('&').next().unwrap().split('=').next().unwrap();
        assert_eq!((reply.status(), &reply.json()["parameter"]), (400, &json!(name)), "{query}");
    }
    assert_eq!(
        store.call_with(store.admin(), "POST export", &json!({ "format": "xls" })).json()["parameter"],
        "format"
    );
    assert!(store.list("logs?sampleId=%00'%22%FF&actorId=%00").is_empty());
}

fn patient_is_found_by_their_real_id_which_no_event_then_holds(engine: Engine) {
    let store = Store::on(engine, "");
    assert!(
        store.get("logs/patient/MRN778812")["warnings"][0].as_str().unwrap().contains("key import")
    );
    let derived = store.run(&["key", "site", "--site", "SITE-T"]).ok().stdout;
    for (key, id) in [(&*derived, "1"), ("a-key-that-the-site-made", "2")] {
        let mut lab = Lab::new(&format!(
            "pseudonym_key_file = \"key\"\n{}mask_sample_ids = true\n{}",
            listening("hl7"),
            store.destination()
        ));
        std::fs::write(lab.path("key"), key).unwrap();
        lab.start();
        lab.connect("hl7").send_hl7(id);
        lab.wait_until_delivered();
        store.run(&["key", "import", "--site", "SITE-T", lab.path("key").to_str().unwrap()]).ok();
    }
    assert_eq!(column(&store.list("logs/patient/MRN778812"), "/context/control_id"), ["2", "1"]);
    assert_eq!(column(&store.list("logs?sampleId=S-1"), "/context/control_id"), ["1"]);
    assert!(
        store.list("logs?recordId=MRN778812").is_empty()
            && store.list("logs/patient/MRN778813").is_empty()
    );
    assert_eq!(column(&store.list("logs?patientAsked=MRN778812"), "/user_id"), ["chief"]);
    let everything = store.run(&["export"]).ok().bytes;
    assert!(
        !holds(&everything, "MRN7788")
            && !holds(&everything, "\"S-1\"")
            && !holds(&everything, derived.trim())
    );
}

fn statistics_count_what_the_filters_cover(engine: Engine) {
    let store = Store::on(engine, "");
    let at = |day: u32, severity: &str| json!({ "time": format!("2020-01-{day:02}T12:00:00.000Z"), "severity": severity, "context": { "sample_ids": ["S"] } });
    store.deliver([at(1, "INFO"), at(1, "ERROR"), at(31, "CRITICAL")]);
    for filter in ["siteId=SITE-T", "sampleId=S"] {
        let all = store.get(&format!("statistics?{filter}"));
        assert_eq!(
            [
                &all["total"],
                &all["errors"],
                &all["bucketSeconds"],
                &all["byEvent"]["INSTRUMENT_RESULT_RECEIVED"]
            ],
            [3, 2, 86_400, 3]
        );
        assert_eq!(
            all["volume"][0],
            json!({ "time": "2020-01-01T00:00:00.000Z", "count": 2, "errors": 1 })
        );
        assert_eq!(
            (&all["volume"][1]["count"], &all["volume"][30]["errors"]),
            (&json!(0), &json!(1))
        );
    }
    assert_eq!(store.get("statistics?siteId=none")["total"], 0);
}

fn odd_events_are_listed_and_read_like_any_other(engine: Engine) {
    let store = Store::on(engine, "");
    let chain = store.deliver(Chain::awkward());
    assert_eq!(
        store.list("logs").iter().filter(|event| event["stream"] == chain.stream).count(),
        3
    );
    assert_eq!(
        store.get(&format!("logs/{}", chain.events()[0]["id"].as_str().unwrap()))["line"],
        chain.lines[0]
    );
    assert_eq!(store.list("logs?flag=too+long").len(), 1);
    store.get("statistics");
    store.run(&["verify"]).ok();
}
