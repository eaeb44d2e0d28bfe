//! Files whose old dates count days in the Julian calendar, as Spark 2, Spark's LEGACY mode and Hive write them.

use lockstep_rows::{Unit, Value};

/// 1582-10-15, from when the calendars agree.
const REFORM_SECONDS: i128 = -12_219_292_800;
/// Before 1900, Java's old classes also had other offsets for each zone.
const YEAR_1900_SECONDS: i128 = -2_208_988_800;

/// By default nothing is in doubt.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct OldCalendar {
    dates: bool,
    int96: bool,
    is_in_utc: bool,
}

impl OldCalendar {
    /// From the metadata of a Parquet or Avro file, which Arrow hands on with the table.
    pub fn of<'a>(metadata: impl Fn(&str) -> Option<&'a str>) -> Self {
        let spark = |name: &str| metadata(&format!("org.apache.spark.{name}"));
        let is_hives = ["writer.date.proleptic", "writer.proleptic"].map(&metadata).contains(&Some("false"));
        let is_before = |release: [u32; 2]| match spark("version") {
            Some(version) => version.split('.').map_while(|part| part.parse::<u32>().ok()).lt(release),
            None => spark("sql.parquet.row.metadata").is_some(),
        };
        Self {
            dates: is_hives || is_before([3, 0]) || spark("legacyDateTime").is_some(),
            int96: is_hives || is_before([3, 1]) || spark("legacyINT96").is_some(),
            is_in_utc: matches!(spark("timeZone"), Some("UTC" | "Etc/UTC" | "GMT")),
        }
    }

    /// Such times cannot be told from others any more.
    #[cfg(feature = "lake")]
    pub fn with_int96_as_micros(self) -> Self {
        Self { dates: self.dates || self.int96, ..self }
    }

    /// Refuses a value that its writer would read as another.
    #[inline]
    pub fn check(self, value: Value<'_>) -> Result<Value<'_>, &'static str> {
        let first_sure_instant = if self.is_in_utc { REFORM_SECONDS } else { YEAR_1900_SECONDS };
        let first_sure = match value {
            Value::Date(_) if self.dates => REFORM_SECONDS,
            // These writers have nanoseconds only in INT96.
            Value::Timestamp { unit: Unit::Nano, .. } if self.int96 => first_sure_instant,
            Value::Timestamp { unit: Unit::Milli | Unit::Micro, in_utc: true, .. } if self.dates => {
                first_sure_instant
            }
            _ => return Ok(value),
        };
        if value.since_1970(Unit::Nano) >= Some(first_sure * i128::from(Unit::Nano.per_second())) {
            return Ok(value);
        }
        Err(
            "the file is in the old calendar of Spark or Hive, where so early a date means another day; build \
             with lockstep.spark.build, or have Spark write it again with its RebaseModeInWrite settings CORRECTED",
        )
    }
}
