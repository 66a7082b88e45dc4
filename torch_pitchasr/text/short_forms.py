"""What English abbreviations, units and signs stand for."""


def _table(entries: str) -> dict[str, list[str]]:
    """From ``short = long | other; ...``. An empty reading is silent."""
    pairs = (entry.rpartition(" = ") for entry in entries.split(";"))
    return {
        short: [way.strip() for way in ways.split("|")]
        for shorts, _, ways in pairs
        for short in shorts.split()
    }


ABBREVIATIONS = _table(
    """mr = mister; mrs = missus; ms = miz | miss; dr = doctor | drive; prof = professor;
    st = saint | street; jr = junior; sr = senior; messrs = messieurs; mme = madame;
    mlle = mademoiselle; esq = esquire; capt = captain; lt lieut = lieutenant; sgt = sergeant;
    cpl = corporal; pvt = private; cmdr = commander; gov = governor; pres = president;
    mt = mount; ft = fort | feet | featuring; ave = avenue; blvd = boulevard; rd = road;
    hwy = highway; ln = lane; apt = apartment; sq = square; dept = department; govt = government;
    inc = incorporated; ltd = limited; corp = corporation; bros = brothers; assn = association;
    univ = university; etc &c = et cetera; vs = versus; e.g eg = for example | e g;
    i.e ie = that is | i e; cf = compare | c f; viz = namely; approx = approximately;
    misc = miscellaneous; vol = volume; pp = pages; ch = chapter; tel = telephone;
    w/ = with; w/o = without; n/a = not applicable | n a; ok = okay; xmas = christmas;
    feb = february; apr = april; jun = june; jul = july; aug = august; sep sept = september;
    oct = october; nov = november; dec = december; jan = january; tue tues = tuesday;
    thu thur thurs = thursday; fri = friday; www = w w w | double u double u double u"""
)
WITH_A_FULL_STOP = _table(
    """no = number; nos = numbers; co = company | county; col = colonel; gen = general;
    maj = major; adm = admiral; rev = reverend; hon = honorable; sen = senator; fr = father;
    rep = representative; fig = figure; p = page; v = versus; ed = edition | editor;
    est = established; ext = extension; mar = march; mon = monday; wed = wednesday;
    sat = saturday; sun = sunday; n = north; s = south; e = east; w = west"""
)
"""These are words or letters without it."""
UNITS = _table(
    """mm = millimeter; cm = centimeter; m = meter | million | minute; km = kilometer;
    in = inch; ft = foot; yd yds = yard; mi = mile; mg = milligram; g = gram;
    kg kgs = kilogram | kilo; oz = ounce; lb lbs = pound; ml = milliliter; l = liter;
    gal = gallon; tsp = teaspoon; tbsp = tablespoon; ms = millisecond; s sec secs = second;
    min mins = minute; h hr hrs = hour; yr yrs = year; mph = mile per hour | mile an hour;
    kph kmh km/h = kilometer per hour | kilometer an hour; m/s = meter per second;
    hz = hertz; khz = kilohertz; mhz = megahertz; ghz = gigahertz; db = decibel;
    v = volt; w = watt; kw = kilowatt; kwh = kilowatt hour; mw = megawatt;
    kb = kilobyte; mb = megabyte | meg; gb = gigabyte | gig; tb = terabyte;
    kcal cal = calorie; rpm = revolution per minute; bpm = beat per minute;
    k = thousand; bn = billion; p = pence; ¢ = cent; x = times | by;
    ° = degree; °c ℃ = degree celsius | degree | degree centigrade | degree c;
    °f ℉ = degree fahrenheit | degree | degree f; c = celsius; f = fahrenheit"""
)
"""After a number. The first word is the one that takes a plural."""
PLURALS = _table(
    """foot = feet; inch = inches; penny = pence; hertz = hertz; kilohertz = kilohertz;
    megahertz = megahertz; gigahertz = gigahertz; thousand = thousand; million = million;
    billion = billion; pence = pence; times = times; by = by; celsius = celsius;
    fahrenheit = fahrenheit; yen = yen"""
)
CURRENCIES = {
    "$": ("dollar", "cent"),
    "£": ("pound", "penny"),
    "€": ("euro", "cent"),
    "¥": ("yen", "sen"),
    "₹": ("rupee", "paisa"),
}
SIGNS = _table(
    """& = and; % = percent; @ = at; # = number | hash | hashtag | pound | sharp; + = plus;
    = = equals; \N{MULTIPLICATION SIGN} = times | by; ÷ = divided by; ± = plus or minus;
    < = less than; > = greater than; § = section; ° = degrees; ¢ = cents; $ = dollars;
    £ = pounds; € = euros; ¥ = yen; ₹ = rupees; ~ = | about; ² = squared; ³ = cubed"""
)
BETWEEN_WORDS = _table(". = dot | ; / = | slash | or | per; _ = | underscore")
BETWEEN_NUMBERS = _table("- = | to | dash; : = | to; / = | slash; . = point | dot; * = times")
NUMBERED = frozenset(
    """act appendix article book chapter class level part phase scene section stage type volume
    war charles edward elizabeth george henry james john louis napoleon richard william""".split()  # noqa: SIM905
)
"""After these, even one capital letter may be a Roman numeral."""
SOUNDS = frozenset(
    """applause breath cheering cheers chuckles clapping cough coughing coughs crosstalk
    inaudible indistinct laugh laughing laughs laughter music noise pause sigh sighs silence
    unintelligible""".split()  # noqa: SIM905
)
"""In round brackets or between asterisks, these may be notes too."""
