"""What a value label says of its code: that it is missing, a top code, or a number itself."""

# ruff: noqa: RUF001 - the phrases are in several alphabets

import re
import unicodedata
from collections.abc import Mapping

# Patterns for `meaning`'s spelling: lower case, with no accents, and spaces for punctuation.
# These say "missing" wherever they stand in a label.
_PHRASES = (
    # English
    r"not (stated|reported|known|specified|applicable|available|answered|asked|ascertained|given)",
    r"not (recorded|declared|provided|collected|determined|classified|sure|in (the )?universe)",
    r"no (answer|response|reply|data|information)|non ?response|unanswered|unknown|niu",
    r"(do|does|did)( not|n ?t) (know|remember|recall|answer|apply)|can ?(no)?t (say|remember)",
    r"refus(ed|al)|declined to|prefers? not|un(specified|stated|reported|declared|determined)",
    r"inapplicable|missing (values?|data|information)|illegible|out of universe",
    # Spanish and Portuguese
    r"no (sabe|responde|respondio|contesta|informa|aplica|corresponde|recuerda|consta|procede)",
    r"(no|nao) (especificad|declarad|informad|reportad|determinad)[oa]s?|no (disponi|aplica)ble",
    r"(sin|sem) (datos?|dados?|informacion|informacao|respuesta|resposta|especificar|declaracao)",
    r"nao (sabe|sei|respondeu|responde|se aplica|aplicavel|lembra|disponivel)",
    r"(ignorad|desconocid|desconhecid)[oa]s?|se ignora|valor(es)? perdidos?",
    # French and Italian
    r"non (declare|precise|renseigne|specifie|determine|concerne|indique)e?s?|ne sai[st] pas",
    r"non (applicable|disponible|reponse)|(sans|pas de) reponse|sans objet|(inconnu|manquant)e?s?",
    r"non (sa|so|risponde|indicat[oa]|dichiarat[oa]|disponibile|applicabile)|sconosciut[oa]",
    # German, Dutch, Polish, Romanian and Turkish
    r"(keine|ohne) (angaben?|antwort)|weiss nicht|unbekannt|verweigert|trifft nicht zu",
    r"onbekend|weet niet|geen antwoord|niet van toepassing",
    r"brak (danych|odpowiedzi)|nie (wiem|dotyczy)|nieustalon[aey]|nedeclarata?|nu stiu",
    r"bilinmiyor|bilinmeyen|bilmiyor(um)?|cevapsız|cevap yok",
    # Indonesian, Swahili and Vietnamese
    r"tidak (tahu|menjawab|terjawab|ditanyakan|diketahui)|sijui|hajui|haijulikani",
    r"khong (biet|tra loi|xac đinh|ro)",
    # Russian and Arabic
    r"не (указан[ао]?|знаю|знает|применимо)|нет (ответа|данных)|неизвестно|отказ от ответа",
    r"затрудняюсь ответить|غير (مبين|معروف|محدد)|لا (اعرف|يعرف|ينطبق)",
)
# A denial that anything was said or coded. It must end the label: "Unclassified road" is an answer.
_DENIAL = r"(not|no|non|nao|nicht|un|sin|sem|senza|sans|(did|could|would|can) ?(not|n ?t))"
_AUXILIARY = r"(yet|be|been|otherwise|se|fue|foi|ha|quiso|quis)"
_STEMS = (
    r"respon[ds]|repl[iy]|answer|stat(?=ed)|say|specif[iy]|defin|mention|classif[iy]|categori[sz]",
    r"identif[iy]|indicat|disclos|declar|determin|ascertain|record|report|cod(?=ed)|availabl|sure",
    r"e?specific|cla?ss?ific|codific|identific|mencion|menzion|indic|inform|contest|dichiar|rispost",
    r"mentionn|repond|indiqu|precis|definier|klassifizier|angegeben|beantworte|bekannt",
)
_ENDING = r"(e?d|able|ee?s?|[aoiut]|io|ou|eu|[aei]r|[ai][dt][oa]s?|ie?s?|a?cion|a?cao)"
_DENIED = rf"{_DENIAL} ?({_AUXILIARY} )?({'|'.join(_STEMS)}){_ENDING}?$"
# These say so only as a whole label, or as a part of one such as "DK/NA".
_WORDS = (
    r"(system |user )?missing|blank|invalid|inconsistent|skip(ped)?|suppressed|declined|omitted",
    r"(invalid|illegal|wrong|bad|error|missing) (code|value|entry|answer|response)s?|out of range",
    r"(codigo|code|codice|valor|valeur|valore|dato|dado) (in|no |nao |non )valid[oae]|not valid",
    r"n ?a|d ?k|n ?r|n ?s|n ?d|nsp|ns ?n[cr]|dk ?na|k a|nvt|nan|null",
    r"perdid[oa]s?|omitid[oa]|faltante|rechazo|recus(a|ou)|em branco|en blanco|no se|refus",
    r"mancante|rifiuto|fehlend|entfallt|отказ",
)
_SKILLS = "leer|ler|lire|leggere|how to"  # "No sabe leer" is an answer
_ANYWHERE = re.compile(
    rf"\b({'|'.join(_PHRASES)})\b(?! ({_SKILLS}))|不详|不知道|未回答|拒绝回答|不适用|不詳"
)
_ALONE = re.compile("|".join([*_WORDS, rf"(.* )?{_DENIED}"]))
# Numbers, words, and the signs that tell "<5" from "5+". Other punctuation is dropped.
_TOKEN = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?|[^\W\d_]+|[^\w\s!-*,-/:;?’]")
_TOP = re.compile(
    r"\d ?\+|>|≥|top ?cod|\b(or|and) (more|over|above|older|higher)|\b(over|more than) \d"
    r"|\b[yo] mas\b|\bmas de \d|\b(et|ou) plus\b|\bplus de \d|\b(e|ou) mais\b|\b(und|oder) mehr\b"
)


def meaning(code: str, label: str) -> str:
    """One spelling for "Female", "FEMALE" and "2. female", which Stata's numlabel writes."""
    text = re.sub(rf"^\s*[(\[]?{re.escape(code)}(\.\s|[)\]:=]|\s-\s)\s*(?=\S)", "", label)
    return " ".join(_TOKEN.findall(_plain(text)))


def says_missing(code: str, label: str) -> bool:
    label = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label)  # NotStated
    # "Secondary, grade unknown" is a kind of secondary.
    head = re.split(r"(?<=\D{3})[,(;]", label)[0]
    whole = re.sub(rf"^\W*{re.escape(code.lstrip('-'))}\b(?=\W+\w)", "", head)
    parts = [meaning(code, part).strip("<>[] ") for part in [whole, *re.split("/| or ", whole)]]
    if len(parts) > 2 and all(len(part) == 1 for part in parts[1:]):  # N/A
        parts = parts[:1]
    return bool(_ANYWHERE.search(parts[0]) or any(map(_ALONE.fullmatch, parts)))


def missing_among(labels: Mapping[str, str]) -> set[str]:
    """The codes that say missing. Beside "Mentioned", "Not mentioned" is an answer."""
    found = {code for code, text in labels.items() if says_missing(code, text)}
    others = {meaning(code, labels[code]) for code in labels.keys() - found} if found else set()
    affirmed = {c: re.sub(rf"\b{_DENIAL} ?", "", meaning(c, labels[c]), count=1) for c in found}
    return {code for code in found if affirmed[code] not in others}


def says_top(label: str) -> bool:
    """As "6 or more" does."""
    return bool(_TOP.search(_plain(label).replace("-", " ")))


def number_in(code: str, label: str) -> float | None:
    """The amount that a label such as "10 rooms or more" names."""
    found = re.findall(r"-?\d+(?:\.\d+)?", meaning(code, re.sub(r"(?<=\d),(?=\d{3})", "", label)))
    return float(found[0]) if len(found) == 1 else None


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).casefold()
    return re.sub(r"[\u0300-\u036f\u064b-\u0655]", "", letters)
