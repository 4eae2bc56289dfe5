import pytest

from adalloc.model.event import is_placeholder_user

MACROS = ["[IFA]", "${USER_ID}", "{{id}}", "{{ user.id }}", "%%ID%%", "{ifa}", "__IDFA__", "$UID"]
MACROS += ["<user_id>", "##ID##", "[%device-id%]", "#{id}", "{IDFA_MD5}", "%%PATTERN:uid%%"]
MACROS += ["%5BIFA%5D", "%24%7BUSER_ID%7D", "%25%25ID%25%25", "[object Object]"]
ZEROS = ["00000000-0000-0000-0000-000000000000", "0" * 16, "{00000000-0000-0000-0000-000000000000}"]
ZEROS += ["9f89c84a559f573636a47ff8daed0d33", "D41D8CD98F00B204E9800998ECF8427E"]  # hashed
WORDS = ["", " ", "null", "NULL", "undefined", "Unknown"]
USERS = ["u7", "0", "000", "10000000", "00000000-0000-0000-0000-000000000001", "[12345]", "@ada"]
USERS += ["{AF2504E0-4F89-11D3-9A0C-0305E82C3301}", "{user17}", "nullable", "a[b]", "_ada_"]
USERS += ["$2b$12$R9h", "<ada@example.com>", "ユーザー"]


@pytest.mark.parametrize("text", MACROS + ZEROS + WORDS)
def test_an_id_that_many_people_send_is_a_placeholder(text):
    assert is_placeholder_user(text)


@pytest.mark.parametrize("text", USERS)
def test_an_id_that_only_looks_like_one_is_a_user(text):
    assert not is_placeholder_user(text)
