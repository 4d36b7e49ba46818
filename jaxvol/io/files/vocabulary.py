"""The words that price files use in their headers, by meaning.

Letter case and accents do not matter, and words may be written together, as in "adjclose".
"""

WORDS = {
    "date": "date dates datetime timestamp datum data fecha tarih tanggal datadate caldt ngày "
    "tradedt traddt дата 日期 日付 年月日 날짜 일자",
    "time": "time opentime timeopen unix epoch zeit uhrzeit czas heure hora время 时间 時間",
    "year": "year jahr année año anno rok год 年",
    "quarter": "quarter quartal trimestre",
    "month": "month monat mois mes mese месяц 月",
    "day": "day jour día giorno день 日",
    "hour": "hour stunde",
    "minute": "minute",
    "second": "second",
    "period": "period week weekday",
    "security": "permno gvkey isin cusip sedol secid",
    "ticker": "ticker tic symbol ric tscode símbolo тикер 代码 代碼 コード 종목코드",
    "label": "name code id stock asset company firm instrument pair fund scrip conid obs row 名称",
    "previous": "previous prev pre prior ycp yesterday lag lagged anterior ant vortag vortages "
    "veille précédent précédente vorige poprzedni önceki prvs пред предыдущее 昨 昨日 前 前日 "
    "전일",
    "adjusted": "adjusted adj adjust qfq hfq ajustado ajustada ajust ajusté ajustée bereinigt "
    "adjustment ajus rett bereinigter bereinigte ber angepasst angepasster rettificato "
    "rettificata aggiustato aggiustata aggiust aangepaste aangepast justerad skorygowane "
    "skorygowany düzeltilmiş disesuaikan скорр скорректированная скорректированное 复权 前复权 "
    "后复权 復權 调整 调整后 調整 調整後 調整済 還原 经调整 經調整 수정",
    "raw": "raw unadjusted unadj 不复权",
    "not": "not non no nicht sin não 未 不 非",
    "close": "close closing closep preult pxclose prccd prccm schluss zamknięcie zamknięcia "
    "clôture fermeture cierre chiusura fechamento fecho slot slotkoers stängning kapanış "
    "penutupan cls clsg закрытие закрытия закр 收盘 收盤 收市 收 終値 종가",
    "price": "price prc last pxlast ltp zuletzt letzter dernier último ultima ostatnio laatste "
    "senaste şimdi terakhir kurs cours precio preço prezzo koers cuối harga viim pric цена 价 價 "
    "价格 最新 현재가 τελευταία سعر שער",
    "settle": "settle settlement 结算",
    "open": "open opening openp preabe opn pxopen eröffn eröffnung eröffnungs erster otwarcie ouv "
    "ouverture apertura abertura öppen açılış pembukaan откр открытие открытия 开盘 開盤 開市 "
    "始値 시가",
    "high": "high pxhigh premax max maximum hoch höchst tageshoch najwyższy haut máximo massimo "
    "máxima hoog högsta yüksek tertinggi hgh макс максимум 最高 高 高値 고가",
    "low": "low pxlow premin min minimum tief tiefst tagestief najniższy bas mínimo mínima laag "
    "lägsta düşük terendah lw мин минимум 最低 低 安値 저가",
    "return": "return returns ret rendite rendement retorno 收益率",
    "change": "change chg chng pct percent % diff var variation variación variação veränderung "
    "zmiana fark retx изм изменение 涨跌 涨跌幅 涨跌额 涨幅 漲跌 振幅 前日比 変化率 전일비 대비 "
    "등락률 변동",
    "volume": "volume vol volumen volumi wolumen umsatz stücke turnover turn amount qty quantity "
    "trades shares shrout count interest openint cap capitalization hacim объём 成交 成交量 "
    "成交额 交易量 金额 换手率 市值 出来高 売買高 거래량 거래대금",
    "other": "factor flag coefficient ratio dividend dividends div split splits vwap wap average "
    "avg premed spread cfacpr 因子",
    "side": "bid ask",
    # These add nothing to a name's meaning.
    "": "px dly daily trade trading traded observation of de di du plus usd eur gbp jpy cny inr "
    "usdt utc gmt local lần 股票 证券 交易 今 元 اخر",
}
# These could as well be tickers, so each has its meaning only beside the rest of its set.
SHORT_QUOTES = {"open": "o", "high": "h", "low": "l", "close": "c"}
SHORT_PARTS = {"year": "y yr yy yyyy", "month": "m mo mm mon mth", "quarter": "q qtr"}
SHORT_PARTS |= {"day": "d dd dy tag", "hour": "hh hr", "minute": "min", "second": "ss sec"}
