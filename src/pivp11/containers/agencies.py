"""Names for the FASC-N's agency code. SP 800-87 has the full list, down to each bureau."""

# DoD guide, table 6.
_AGENCIES = {
    "1330": "National Oceanic and Atmospheric Administration",
    "1727": "U.S. Marine Corps",
    "7008": "U.S. Coast Guard",
    "7520": "U.S. Public Health Service",
    "9999": "not a federal issuer",
}
# The first two digits are the Treasury's code for the department or agency.
_DEPARTMENTS = {
    "12": "Department of Agriculture",
    "13": "Department of Commerce",
    "14": "Department of the Interior",
    "15": "Department of Justice",
    "16": "Department of Labor",
    "17": "Department of the Navy",
    "19": "Department of State",
    "20": "Department of the Treasury",
    "21": "Department of the Army",
    "24": "Office of Personnel Management",
    "28": "Social Security Administration",
    "31": "Nuclear Regulatory Commission",
    "36": "Department of Veterans Affairs",
    "47": "General Services Administration",
    "49": "National Science Foundation",
    "57": "Department of the Air Force",
    "68": "Environmental Protection Agency",
    "69": "Department of Transportation",
    "70": "Department of Homeland Security",
    "72": "Agency for International Development",
    "73": "Small Business Administration",
    "75": "Department of Health and Human Services",
    "80": "National Aeronautics and Space Administration",
    "86": "Department of Housing and Urban Development",
    "89": "Department of Energy",
    "91": "Department of Education",
    "97": "Department of Defense",
}


def name_of(code: str) -> str | None:
    return _AGENCIES.get(code) or _DEPARTMENTS.get(code[:2])
