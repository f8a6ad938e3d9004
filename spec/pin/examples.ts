/** The worked examples of the ACR83's manual (V1.05): fields, digits typed, and the resulting APDU. */
const VERIFY = {
  bTimeOut: 0,
  bEntryValidationCondition: 2,
  wLangId: 0x0409,
  bNumberMessage: 1,
  bMsgIndex: 0,
};
const MODIFY = {
  bTimeOut: 0,
  bEntryValidationCondition: 2,
  wLangId: 0x0409,
  bMsgIndex1: 0,
  bMsgIndex2: 1,
  bMsgIndex3: 2,
};

function example(
  name,
  [bmFormatString, bmPINBlockString, bmPINLengthFormat, wPINMaxExtraDigit, ...modify],
  abPINApdu,
  typed,
  expected,
) {
  const [bInsertionOffsetOld, bInsertionOffsetNew, bConfirmPIN, bNumberMessage] = modify;
  const rest =
    modify.length > 0
      ? { ...MODIFY, bInsertionOffsetOld, bInsertionOffsetNew, bConfirmPIN, bNumberMessage }
      : VERIFY;
  const digits =
    modify.length > 0
      ? { current: bConfirmPIN & 2 ? typed[0] : undefined, new: typed.at(-1) }
      : typed[0];
  return {
    name,
    fields: {
      ...rest,
      bmFormatString,
      bmPINBlockString,
      bmPINLengthFormat,
      wPINMaxExtraDigit,
      abPINApdu,
    },
    typed,
    digits,
    expected,
  };
}

// prettier-ignore
export const EXAMPLES = [
  example('verify-1-left', [0x39, 0x49, 0x02, 0x10a],
    '0020000109573030303030303030', ['123456780'],
    '0020000109662468acf010303030'),
  example('verify-1-right', [0x3d, 0x49, 0x02, 0x10a],
    '0020000109573030303030303030', ['123456780'],
    '0020000109673030303123456780'),
  example('verify-2-left', [0x59, 0x48, 0x06, 0x108],
    '002000010857a5303030303030', ['12345'],
    '00200001085562468a30303030'),
  example('verify-2-right', [0x5d, 0x48, 0x06, 0x108],
    '002000010857a5303030303030', ['12345'],
    '00200001085565303030312345'),
  example('verify-3-left', [0x89, 0x48, 0x04, 0x10a],
    '0020000109573030303030303030', ['123456780'],
    '0020000109591234567800303030'),
  example('verify-3-right', [0x8d, 0x48, 0x04, 0x10a],
    '0020000109573030303030303030', ['123456780'],
    '0020000109593030303123456780'),
  example('modify-1-left', [0x39, 0x49, 0x02, 0x10a, 0, 1, 0, 1],
    '002400010a20573030303030303030', ['123456780'],
    '002400010a20662468acf010303030'),
  example('modify-1-left-no-message', [0x39, 0x49, 0x02, 0x10a, 0, 1, 0, 0],
    '002400010a20573030303030303030', ['123456780'],
    '002400010a20662468acf010303030'),
  example('modify-1-right', [0x3d, 0x49, 0x02, 0x10a, 0, 1, 0, 1],
    '002400010a20573030303030303030', ['123456780'],
    '002400010a20673030303123456780'),
  example('modify-1-left-offset-0', [0x39, 0x49, 0x02, 0x10a, 0, 0, 0, 1],
    '0024000109573030303030303030', ['123456780'],
    '0024000109662468acf010303030'),
  example('modify-2-left', [0x39, 0x49, 0x02, 0x10a, 0, 1, 1, 2],
    '002400010a20573030303030303030', ['123456780', '123456780'],
    '002400010a20662468acf010303030'),
  example('modify-2-right', [0x3d, 0x49, 0x02, 0x10a, 0, 1, 1, 2],
    '002400010a20573030303030303030', ['123456780', '123456780'],
    '002400010a20673030303123456780'),
  example('modify-2-left-offset-0', [0x39, 0x49, 0x02, 0x10a, 0, 0, 1, 2],
    '0024000109573030303030303030', ['123456780', '123456780'],
    '0024000109662468acf010303030'),
  example('modify-3-left', [0x89, 0x48, 0x04, 0x10a, 0, 0, 1, 2],
    '0024000109573030303030303030', ['123456780', '123456780'],
    '0024000109591234567800303030'),
  example('modify-3-right', [0x8d, 0x48, 0x04, 0x10a, 0, 0, 1, 2],
    '0024000109573030303030303030', ['123456780', '123456780'],
    '0024000109593030303123456780'),
  example('modify-4', [0x41, 0x48, 0x04, 0x10a, 1, 10, 2, 2],
    '0024000112080230303030303030090330303030303030', ['123456', '1234567890'],
    '0024000112080612345630303030090a12345678903030'),
  example('modify-5', [0x91, 0x46, 0x11, 0x10a, 1, 10, 3, 3],
    '00240001122f0aa63030303030302efbc7303030303030', ['123456', '1234567890', '1234567890'],
    '00240001122f0a661234563030302efba7123456789030'),
  example('modify-5-default-messages', [0x91, 0x46, 0x11, 0x10a, 1, 10, 3, 255],
    '00240001122f0aa63030303030302efbc7303030303030', ['123456', '1234567890', '1234567890'],
    '00240001122f0a661234563030302efba7123456789030'),
];
